package reintegrate

import (
	"bytes"
	"slices"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff/lcs"
)

// MaxMerge is the size of the largest file that Merge accepts.
const MaxMerge = 1 << 20

// Text reports whether data can be merged: UTF-8 with no NUL, of at most MaxMerge bytes.
func Text(data []byte) bool {
	return len(data) <= MaxMerge && bytes.IndexByte(data, 0) < 0 && utf8.Valid(data)
}

// hunk replaces the base's lines from start up to end.
type hunk struct {
	start, end int
	lines      []string
}

// Merge combines two edits of a text. It fails if any of the three is not Text,
// or if the edits differ on the same or on adjacent lines.
func Merge(base, mine, theirs []byte) (merged []byte, ok bool) {
	if !Text(base) || !Text(mine) || !Text(theirs) {
		return nil, false
	}
	old := splitLines(base)
	hunks := append(diff(old, splitLines(mine)), diff(old, splitLines(theirs))...)
	slices.SortStableFunc(hunks, func(a, b hunk) int { return a.start - b.start })
	hunks = slices.CompactFunc(hunks, func(a, b hunk) bool {
		return a.start == b.start && a.end == b.end && slices.Equal(a.lines, b.lines)
	})
	var lines []string
	at := 0
	for i, h := range hunks {
		if i > 0 && h.start <= at {
			return nil, false
		}
		lines = append(append(lines, old[at:h.start]...), h.lines...)
		at = h.end
	}
	for _, line := range append(lines, old[at:]...) {
		merged = append(merged, line...)
	}
	return merged, true
}

func splitLines(text []byte) []string {
	var lines []string
	for line := range bytes.Lines(text) {
		lines = append(lines, string(line))
	}
	return lines
}

// diff returns hunks that do not touch one another.
func diff(old, edited []string) []hunk {
	var hunks []hunk
	diffs, floor := lcs.DiffLines(old, edited), 0
	for i, d := range diffs {
		ceiling := len(old)
		if i+1 < len(diffs) {
			ceiling = diffs[i+1].Start
		}
		var up, down int
		if d.Start == d.End {
			up, down = slack(edited, d.ReplStart, d.ReplEnd, d.Start-floor, ceiling-d.End)
		} else if d.ReplStart == d.ReplEnd {
			up, down = slack(old, d.Start, d.End, d.Start-floor, ceiling-d.End)
		}
		h := hunk{d.Start - up, d.End + down, slices.Clip(edited[d.ReplStart-up : d.ReplEnd+down])}
		if last := len(hunks) - 1; last >= 0 && hunks[last].end == h.start {
			hunks[last].end, hunks[last].lines = h.end, append(hunks[last].lines, h.lines...)
		} else {
			hunks = append(hunks, h)
		}
		floor = h.end
	}
	return hunks
}

// slack returns how far the added or removed lines from start to end could just as well lie,
// where lines repeat. Their hunk covers all of that, or an edit that both sides made
// could be seen in two places, and be made twice.
func slack(lines []string, start, end, maxUp, maxDown int) (up, down int) {
	for up < maxUp && lines[start-up-1] == lines[end-up-1] {
		up++
	}
	for down < maxDown && lines[start+down] == lines[end+down] {
		down++
	}
	return up, down
}
