package learner

import (
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

// Export prints the recorded trace, with each file under the name it has now.
func (l *Learner) Export(w io.Writer, anonymize bool) error {
	l.mu.Lock()
	if l.catchUp() {
		signal(l.changed)
	}
	events := underCurrentNames(l.history.read())
	l.mu.Unlock()
	if anonymize {
		disguise(events)
	}
	return traces.Write(w, events)
}

var plainExtension = regexp.MustCompile(`^\.[a-z][a-z0-9]{0,3}$`)

// disguise numbers names, programs and processes in order of appearance, which unlike a hash
// cannot be reversed by guessing. It keeps the shape of the tree, short extensions, sizes, and
// the time between rows.
func disguise(events []hoard.Event) {
	if len(events) == 0 {
		return
	}
	names, programs, pids := map[string]int{}, map[string]int{}, map[int]int{0: 0}
	start := events[0].Time
	for i := range events {
		e := &events[i]
		parts := strings.Split(e.Path, "/")
		for j, part := range parts {
			ext := path.Ext(part)
			if j < len(parts)-1 || ext == part || !plainExtension.MatchString(ext) {
				ext = ""
			}
			parts[j] = "n" + strconv.Itoa(numberOf(names, strings.TrimSuffix(part, ext))) + ext
		}
		e.Path, e.PID, e.Time = strings.Join(parts, "/"), numberOf(pids, e.PID), time.Unix(0, 0).Add(e.Time.Sub(start))
		if e.Program != "" {
			e.Program = "p" + strconv.Itoa(numberOf(programs, e.Program))
		}
	}
}

func numberOf[K comparable](numbers map[K]int, key K) int {
	if _, known := numbers[key]; !known {
		numbers[key] = len(numbers)
	}
	return numbers[key]
}
