package invalidation

import (
	"math"
	"time"
)

const (
	// A link that carries this many bytes a second gets the whole share.
	wideLink = 1 << 20
	// The whole share holds up a report on such a link for a quarter of a second.
	fullPush = wideLink / 4
	// The time of a smaller transfer tells of the link's delay, not of its width.
	leastSample = 64 << 10
	// The weight of the newest transfer in the measured rate.
	sampleWeight = 0.3
	dropHalfLife = 5 * time.Minute
)

// Link follows the state of a connection, to say how much content is worth
// pushing over it. The zero value is a link that is taken to be wide and stable.
type Link struct {
	secondsPerByte float64 // Averaged this way up, a narrowing shows at once.
	drops          float64 // As of lastDrop.
	lastDrop       time.Time
}

// Transferred records how long some bytes took. Small transfers are ignored,
// unless they were slow enough for the delay not to explain it.
func (l *Link) Transferred(bytes int64, took time.Duration) {
	if bytes <= 0 || took <= 0 || bytes < leastSample && took < time.Second {
		return
	}
	sample := took.Seconds() / float64(max(bytes, leastSample))
	if l.secondsPerByte == 0 {
		l.secondsPerByte = sample
	}
	l.secondsPerByte += sampleWeight * (sample - l.secondsPerByte)
}

// Dropped records that the connection was lost.
func (l *Link) Dropped(now time.Time) {
	l.drops, l.lastDrop = l.recentDrops(now)+1, now
}

func (l *Link) recentDrops(now time.Time) float64 {
	return l.drops * math.Exp2(-max(now.Sub(l.lastDrop), 0).Seconds()/dropHalfLife.Seconds())
}

// Share returns how much of what is worth pushing should be pushed, from 0 to 1.
// It falls with each recent drop, and in step with a rate below 1 MiB a second.
func (l *Link) Share(now time.Time) float64 {
	return 1 / max(1, l.secondsPerByte*wideLink) / (1 + l.recentDrops(now))
}

// Budget returns the share as bytes of content in one report, at most 256 KiB.
func (l *Link) Budget(now time.Time) int64 { return int64(l.Share(now) * fullPush) }
