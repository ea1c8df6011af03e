package learner

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	// A file used within this time says what its owner is working on.
	current = 30 * 24 * time.Hour
	// Bounds on what one plan asks of the Tree, and so on its memory.
	maxProfileNames = 200_000
	maxGuessed      = 20_000
)

// Choice is a file to keep, and why.
type Choice struct {
	Path   string
	Size   int64
	Reason string
}

// Plan returns the files to keep within a budget, best first. It covers every access made
// before the call. Without guess, it has only files that were used or that a profile names.
func (l *Learner) Plan(budget int64, guess bool) []Choice {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.catchUp() {
		signal(l.changed) // Whoever asked may not be the one who fetches.
	}
	l.build()
	defer func(start time.Time) { l.rested = time.Now().Add(10 * time.Since(start)) }(time.Now())
	p := &plan{room: budget, taken: map[string]bool{}}
	ahead, behind := hoard.Budget{Bytes: budget}.Weigh(l.named(budget))
	p.add(ahead)
	if guess && l.policy.Name() == "auto" {
		l.planWithGuesses(p, budget, behind)
	} else {
		p.add(l.used(budget))
		p.add(behind)
	}
	return p.choices
}

func (l *Learner) planWithGuesses(p *plan, budget int64, named []hoard.Choice) {
	used := l.used(budget)
	// A full cache of last year's files must not keep out today's project.
	active := slices.DeleteFunc(slices.Clone(used), func(c hoard.Choice) bool { return time.Since(c.LastUse) > current })
	p.add(active)
	p.add(named)
	before := len(p.choices)
	for _, project := range l.projects(active) {
		if len(p.choices)-before < maxProjectNames {
			p.addWhole(l.filesOf(project, budget))
		}
	}
	p.add(used)
	p.add(l.neighbours(active, budget))
}

// build makes the model from the stored trace, if there is none or guesses have piled up in it.
func (l *Learner) build() {
	if l.model != nil && len(l.guessed) <= maxGuessed {
		return
	}
	l.model, l.guessed = hoard.New(l.policy, l.profiles.current), map[string]bool{}
	l.recent = nil
	if l.policy.Name() != "auto" {
		lru, _ := hoard.ParsePolicy("lru")
		l.recent = hoard.New(lru, l.profiles.current)
	}
	for _, e := range l.history.read() {
		l.observe(e)
	}
}

func (l *Learner) observe(e hoard.Event) {
	l.model.Observe(e)
	if l.recent != nil {
		l.recent.Observe(e)
	}
}

// used returns the files that were used and are still there, in the policy's order.
func (l *Learner) used(budget int64) (used []hoard.Choice) {
	ranked := l.model.Rank(hoard.Budget{Bytes: budget})
	if l.recent != nil {
		ranked = append(ranked, l.recent.Rank(hoard.Budget{Bytes: budget})...)
	}
	for _, c := range ranked {
		if !c.Used {
			continue
		}
		if f, ok := l.tree.Stat(c.Path); ok && !f.Dir {
			c.Size = f.Size
			used = append(used, c)
		}
	}
	return used
}

type plan struct {
	room    int64
	taken   map[string]bool
	choices []Choice
}

func (p *plan) add(files []hoard.Choice) {
	for _, c := range files {
		if c.Size <= p.room && !p.taken[c.Path] {
			p.room -= c.Size
			p.taken[c.Path] = true
			p.choices = append(p.choices, Choice{c.Path, c.Size, c.Reason})
		}
	}
}

// addWhole adds all of the files, or none.
func (p *plan) addWhole(files []hoard.Choice) {
	var need int64
	for _, c := range files {
		if !p.taken[c.Path] {
			need += c.Size
		}
	}
	if need <= p.room {
		p.add(files)
	}
}

// walk visits the files below a directory, breadth first, in the directories that enter accepts.
// It reports whether it got to the end, with fewer than most names and without visit refusing one.
func (l *Learner) walk(root string, most int, enter func(dir string) bool, visit func(File) bool) bool {
	for dirs := []string{root}; len(dirs) > 0; dirs = dirs[1:] {
		for _, f := range l.tree.List(dirs[0]) {
			if most--; most < 0 || !f.Dir && !visit(f) {
				return false
			}
			if f.Dir && enter(f.Path) {
				dirs = append(dirs, f.Path)
			}
		}
	}
	return true
}
