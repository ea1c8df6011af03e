package learner

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
)

// named returns the files that the profile gives a priority, highest first. Among equals,
// those that were used come first, in the policy's order.
func (l *Learner) named(budget int64) (named []hoard.Choice) {
	profile := l.profiles.current
	if !profile.Reaches("") {
		return nil
	}
	reasons := map[int]string{}
	whole := l.walk("", maxProfileNames, profile.Reaches, func(f File) bool {
		if priority := profile.Priority(f.Path, false); priority > 0 {
			if reasons[priority] == "" {
				reasons[priority] = fmt.Sprintf("priority %d in a profile", priority)
			}
			named = append(named, hoard.Choice{Path: f.Path, Size: f.Size, Reason: reasons[priority], Priority: priority})
		}
		return true
	})
	if !whole {
		l.logger.Warn("the hoard profile reaches too many names: narrow its entries", "searched", maxProfileNames)
	}
	place := map[string]int{}
	for i, c := range slices.Backward(l.model.Rank(hoard.Budget{Bytes: budget})) {
		if c.Used {
			place[c.Path] = i - 1<<30
		}
	}
	slices.SortStableFunc(named, func(a, b hoard.Choice) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(place[a.Path], place[b.Path]))
	})
	return named
}
