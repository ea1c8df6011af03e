package ssh

import (
	"time"

	"golang.org/x/time/rate"
)

// throttle limits one direction of a session. A nil one has no limit.
type throttle struct {
	limiter *rate.Limiter
	closed  <-chan struct{}
}

func newThrottle(bytesPerSecond int64, closed <-chan struct{}) *throttle {
	if bytesPerSecond <= 0 {
		return nil
	}
	// Small portions keep a slow link from looking silent.
	portion := int(min(max(bytesPerSecond/20, 1), 1<<20))
	return &throttle{rate.NewLimiter(rate.Limit(bytesPerSecond), portion), closed}
}

// portion returns how many of n bytes may move in one step.
func (t *throttle) portion(n int) int {
	if t == nil {
		return n
	}
	return min(n, t.limiter.Burst())
}

func (t *throttle) wait(n int) {
	if t == nil {
		return
	}
	select {
	case <-time.After(t.limiter.ReserveN(time.Now(), n).Delay()):
	case <-t.closed:
	}
}
