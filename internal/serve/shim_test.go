package serve

import (
	"bytes"
	"io"
	"strings"
	"testing"
)

// splicer stands for a file, which would splice from a socket if it were asked to read for itself.
type splicer struct {
	bytes.Buffer
	asked bool
}

func (s *splicer) ReadFrom(r io.Reader) (int64, error) {
	s.asked = true
	return s.Buffer.ReadFrom(r)
}

func TestRelayNeverSplices(t *testing.T) {
	var to splicer
	text := strings.Repeat("frames", 100_000)
	relay(&to, io.LimitReader(strings.NewReader(text), int64(len(text))))
	if to.asked || to.String() != text {
		t.Errorf("spliced: %t; %d of %d bytes arrived", to.asked, to.Len(), len(text))
	}
}
