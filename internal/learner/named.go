package learner

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
)

// named returns the files that the profile gives a priority: first those that were used, in the policy's order.
func (l *Learner) named(budget int64) (named []hoard.Choice) {
	profile := l.profiles.current
	if !profile.Reaches("") {
		return nil
	}
	l.covered.follow(l.profiles.stamp)
	reasons := map[int]string{}
	whole := l.walk("", maxProfileNames, profile.Reaches, func(f File) bool {
		if priority := l.covered.priority(profile, f); priority > 0 {
			if reasons[priority] == "" {
				reasons[priority] = fmt.Sprintf("priority %d in a profile", priority)
			}
			named = append(named, hoard.Choice{Path: f.Path, Size: f.Size, Reason: reasons[priority], Priority: priority})
		}
		return true
	})
	l.history.warn(l.covered.save())
	if !whole {
		l.logger.Warn("the hoard profile reaches too many names: narrow its entries", "searched", maxProfileNames)
	}
	place := map[string]int{}
	for i, c := range slices.Backward(l.model.Rank(hoard.Budget{Bytes: budget})) {
		if c.Used {
			place[c.Path] = i - 1<<30
		}
	}
	slices.SortStableFunc(named, func(a, b hoard.Choice) int { return cmp.Compare(place[a.Path], place[b.Path]) })
	return named
}
