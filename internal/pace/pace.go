// Package pace decides how many bytes may be in flight on a link.
package pace

import "time"

const (
	minWindow   = 16 << 10
	firstWindow = 128 << 10
	maxWindow   = 16 << 20
	// slack is the queue that the window allows beyond its share of the round
	// trip. It keeps the link busy while a process waits for the CPU.
	slack = 40 * time.Millisecond
	// rateMemory is how long a measured rate outlives slower measurements.
	rateMemory = time.Second
)

// Pacer measures the link from acknowledgements, and says how many bytes may be
// in flight. Whatever has been written can no longer be overtaken, so the aim is
// to keep the link busy and the queues in ssh, the kernel and routers short.
type Pacer struct {
	sent, acked int64
	flights     []flight

	rtt      time.Duration // Of an empty link.
	rates    [2]float64    // The best bytes a second of this period and the last.
	periodAt time.Time
	measured bool // The link has been full, so the rates are its own and not the sender's.
}

// flight is a frame that is not yet acknowledged.
type flight struct {
	at    time.Time
	end   int64 // What sent was after it.
	acked int64 // What acked was when it left.
	alone bool  // It had no queue of our own making ahead of it.
	full  bool  // It left with the window more than half used.
}

// InFlight returns the bytes sent and not yet acknowledged.
func (p *Pacer) InFlight() int64 { return p.sent - p.acked }

// Window returns what InFlight should stay under.
func (p *Pacer) Window() int64 {
	window := int64(max(p.rates[0], p.rates[1]) * (p.rtt*3/2 + slack).Seconds())
	if !p.measured {
		window = max(window, firstWindow)
	}
	return min(max(window, minWindow), maxWindow)
}

// Send takes note that n bytes are leaving. crowded says that their
// acknowledgement will queue behind traffic that the pacer does not count.
func (p *Pacer) Send(n int, now time.Time, crowded bool) {
	alone := !crowded && p.InFlight() < minWindow
	p.sent += int64(n)
	p.flights = append(p.flights, flight{now, p.sent, p.acked, alone, p.InFlight() > p.Window()/2})
}

// Ack takes note that n more bytes have arrived, which is at most InFlight.
func (p *Pacer) Ack(n int64, now time.Time) {
	p.acked += n
	for len(p.flights) > 0 && p.flights[0].end <= p.acked {
		p.measure(p.flights[0], now)
		p.flights = p.flights[1:]
	}
}

func (p *Pacer) measure(f flight, now time.Time) {
	took := max(now.Sub(f.at), time.Microsecond)
	switch {
	case p.rtt == 0 || took < p.rtt:
		p.rtt = took
	case f.alone:
		// The path has slowed. Believing only the minimum would shrink the window for good.
		p.rtt += (min(took, 2*p.rtt+slack) - p.rtt) / 4
	}
	if f.full && now.Sub(p.periodAt) > rateMemory {
		p.measured = !p.periodAt.IsZero()
		p.rates, p.periodAt = [2]float64{0, p.rates[0]}, now
	}
	// A burst that is over within the slack says little about what the link sustains.
	p.rates[0] = max(p.rates[0], float64(p.acked-f.acked)/max(took, slack/2).Seconds())
}
