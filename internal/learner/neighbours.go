package learner

import (
	"cmp"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	// Each file in use earns its directory this many never-opened files, weighing this much plus
	// a multiple of its own size: the next photo is as large as the last.
	guessesPerUse    = 16
	guessBytesPerUse = 1 << 20
	guessMultiple    = 2
	// Only so many directories, and so many of their files, are put to the model.
	maxGuessDirs  = 64
	maxCandidates = 128
)

// allowance is what a directory's files have earned for their neighbours.
type allowance struct {
	dir     string
	latest  hoard.Choice
	files   int
	bytes   int64
	largest int64
}

// neighbours returns never-opened files beside those in use, in the policy's order.
func (l *Learner) neighbours(used []hoard.Choice, budget int64) (guesses []hoard.Choice) {
	offered := map[string]*allowance{}
	for _, a := range allowances(used) {
		for _, f := range l.candidates(a) {
			offered[f.Path], l.guessed[f.Path] = a, true
			l.model.Observe(hoard.Event{Time: f.Mtime, Op: hoard.Exists, Path: f.Path, Size: f.Size})
		}
	}
	for _, c := range l.model.Rank(hoard.Budget{Bytes: budget}) {
		if a := offered[c.Path]; a != nil && !c.Used && a.files > 0 && c.Size <= a.bytes {
			a.files, a.bytes = a.files-1, a.bytes-c.Size
			guesses = append(guesses, c)
		}
	}
	return guesses
}

func allowances(used []hoard.Choice) (all []*allowance) {
	byDir := map[string]*allowance{}
	for _, c := range used {
		if inGit(c.Path) {
			continue
		}
		a := byDir[parent(c.Path)]
		if a == nil {
			a = &allowance{dir: parent(c.Path), latest: c}
			byDir[a.dir], all = a, append(all, a)
		}
		if c.LastUse.After(a.latest.LastUse) {
			a.latest = c
		}
		a.files += guessesPerUse
		a.bytes += guessBytesPerUse + guessMultiple*min(c.Size, hugeFile)
		a.largest = max(a.largest, guessBytesPerUse, guessMultiple*min(c.Size, hugeFile/guessMultiple))
	}
	slices.SortStableFunc(all, func(a, b *allowance) int { return b.latest.LastUse.Compare(a.latest.LastUse) })
	return all[:min(len(all), maxGuessDirs)]
}

// candidates are the files of a directory; in a large one, those around the latest in use.
func (l *Learner) candidates(a *allowance) []File {
	files := slices.DeleteFunc(slices.Clone(l.tree.List(a.dir)), func(f File) bool { return f.Dir || f.Size > a.largest })
	slices.SortFunc(files, func(a, b File) int { return cmp.Compare(a.Path, b.Path) })
	at, _ := slices.BinarySearchFunc(files, a.latest.Path, func(f File, name string) int { return cmp.Compare(f.Path, name) })
	start := max(min(at-maxCandidates/4, len(files)-maxCandidates), 0)
	return files[start:min(start+maxCandidates, len(files))]
}
