package fault

import (
	"errors"
	"syscall"
	"testing"
)

func TestOnlyTheNthVisitFails(t *testing.T) {
	p, err := parse("write:enospc:2")
	if err != nil {
		t.Fatal(err)
	}
	for i, step := range []string{"write", "other", "write", "write"} {
		if err := p.at(step); errors.Is(err, syscall.ENOSPC) != (i == 2) {
			t.Errorf("visit %d, to %s: %v", i, step, err)
		}
	}
}

func TestMistypedFaultIsRefused(t *testing.T) {
	for _, spec := range []string{"write", "write:burn", "write:eio:0", "write:kill:x"} {
		if _, err := parse(spec); err == nil {
			t.Errorf("%q was accepted", spec)
		}
	}
}
