package volume

import (
	"context"
	"errors"
	"time"

	"github.com/hoardfs/hoardfs/internal/delta"
	"github.com/hoardfs/hoardfs/remote"
)

// staging sends a source to the server, from wherever that has got to.
// Each call takes at most about a second, so that little is lost when the link drops.
type staging struct {
	remote    remote.Remote
	src       *source
	spans     []delta.Span
	unchanged func() error

	held   int64 // What the server has confirmed.
	budget int64 // Bytes of data in a call.
	stuck  int   // Calls that got nowhere.
	calls  []*stageCall

	// Once a call has gone as expected the next follows at its heels, which keeps the link busy while the
	// server writes. One that arrives too early does nothing, and after that they go one at a time.
	inStep, serial bool
}

// stageCall is a call to Stage that is under way.
type stageCall struct {
	*job
	end, data int64
	early     bool  // It left before the one ahead of it was answered.
	held      int64 // Set before it is done.
}

func (v *Volume) sendParts(ctx context.Context, s *session, src *source, unchanged func() error) error {
	g := staging{remote: s.remote, src: src, spans: s.spansOf(src), unchanged: unchanged, budget: smallFile, serial: s.info.Plain}
	ctx, cancel := context.WithCancel(ctx)
	defer g.abandon()
	defer cancel()
	for g.held < src.to.Size {
		started := time.Now()
		if err := g.launch(ctx); err != nil {
			return err
		}
		call := g.calls[0]
		<-call.done
		if g.calls = g.calls[1:]; call.err != nil {
			return call.err
		}
		if err := g.note(call); err != nil {
			return err
		}
		v.locked(func() { v.sent += call.data })
		g.pace(time.Since(started))
	}
	return nil
}

// launch starts as many calls as may be under way.
func (g *staging) launch(ctx context.Context) error {
	for len(g.calls) == 0 || g.mayFollow() {
		offset, call := g.held, &stageCall{job: newJob(), early: len(g.calls) > 0}
		if call.early {
			offset = g.calls[0].end
		}
		parts, data, err := partsOf(g.src.file, g.spans, offset, g.budget)
		if err = errors.Join(g.unchanged(), err); err != nil {
			return err
		}
		call.end, call.data = offset, data
		for _, p := range parts {
			call.end += int64(len(p.Data)) + p.Copy.Length + p.Zeros
		}
		// A short call would overtake on the link, since the start of each goes first.
		if call.early && data < smallFile {
			return nil
		}
		g.calls = append(g.calls, call)
		go func() {
			var err error
			call.held, err = g.remote.Stage(ctx, g.src.to, offset, parts)
			call.finish(err)
		}()
	}
	return nil
}

func (g *staging) mayFollow() bool {
	return len(g.calls) == 1 && g.inStep && !g.serial && g.calls[0].data >= smallFile && g.calls[0].end < g.src.to.Size
}

// note takes in the answer to the oldest call.
func (g *staging) note(call *stageCall) error {
	if g.inStep = call.held == call.end; !g.inStep {
		g.abandon()
	}
	if !g.inStep && call.early {
		g.serial = true // What it says may be out of date. The next call finds out.
		return nil
	}
	if call.held <= g.held {
		g.stuck++
	}
	if call.held < 0 || call.held > g.src.to.Size || g.stuck > maxTries {
		return errors.New("the server does not keep what is uploaded")
	}
	g.held = call.held
	return nil
}

func (g *staging) pace(took time.Duration) {
	most := int64(2 << 20) // Two of these fill ssh's window, and a cut loses no more.
	if g.serial {
		most = remote.MaxData - holeSize
	}
	if took < time.Second/2 {
		g.budget = min(4*g.budget, most)
	} else if took > 2*time.Second {
		g.budget = max(g.budget/2, holeSize)
	}
}

// abandon waits for the calls under way, and ignores their answers.
func (g *staging) abandon() {
	for _, call := range g.calls {
		<-call.done
	}
	g.calls = nil
}
