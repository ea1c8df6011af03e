package hoard

import (
	"iter"

	"github.com/hoardfs/hoardfs/dpt"
)

// The signs that a file may be needed. Nearly all are logarithms, shifted so that a usual file is near zero.
const (
	signAlways = iota
	signTreeFiles
	signDirFiles
	signSize
	signLarge
	signAge
	signChanges
	signChanged

	signIdleAccesses
	signIdleHours
	signWrote
	signForecast
	signCertain
	signProgram // How active the program that last used it is, at two half-lives.
	_
	signAfter
	signBefore
	signHeat // One for each half-life.

	// How much hotter than average each of its circles is, at three half-lives.
	signDir         = signHeat + len(heat{})
	signSubtree     = signDir + 3
	signParent      = signSubtree + 3
	signGrandparent = signParent + 3
	signExtension   = signGrandparent + 3
	signStem        = signExtension + 3
	signStart       = signStem + 3
	signCount       = signStart + 3
)

type signs [signCount]float32

// firstWeights say only which way the plainest signs point. They give a sensible order for the
// first few dozen accesses, until lessons take over.
func firstWeights(used bool) signs {
	w := signs{signAlways: -7, signForecast: 0.2, signIdleAccesses: -0.1, signHeat + 2: 0.1, signDir: 0.2, signExtension: 0.1, signStem: 0.1}
	if used {
		w[signAlways] = -5
	}
	return w
}

// example is a file with its signs.
type example struct {
	id    dpt.File
	used  bool
	signs signs
}

// examples yields every file, in one example that it reuses.
func (v *evidence) examples() iter.Seq[*example] {
	return func(yield func(*example) bool) {
		s := v.survey()
		var x example
		for id, f := range v.live() {
			x = example{id: id, used: f.used()}
			v.signsOfFile(&x.signs, f, &v.records[id])
			v.signsOfCircles(&x.signs, id, s)
			if x.used {
				v.signsOfUse(&x.signs, id, s)
			}
			if !yield(&x) {
				return
			}
		}
	}
}

func (v *evidence) signsOfFile(x *signs, f *file, r *record) {
	x[signAlways] = 1
	x[signTreeFiles] = log2(float32(len(v.ids))) - 8
	x[signAge] = log2(float32(v.clock-r.birthClock+1) / float32(v.clock+1))
	if f.size > 0 {
		x[signSize] = log2(float32(f.size)+64) - 12
		x[signLarge] = max(x[signSize], 0)
	}
	if r.changes > 0 {
		x[signChanges] = log2(1 + r.changes)
		x[signChanged] = log2(1 + 256/float32(v.clock-r.changeClock+1))
	}
}

func (v *evidence) signsOfUse(x *signs, id dpt.File, s *survey) {
	f, o, program := &v.files[id], &s.files[id], &s.groups[v.records[id].program]
	x[signIdleAccesses] = log2(float32(v.clock-f.last+1)) - 6
	x[signIdleHours] = log2(1+float32(max(v.now-f.lastUse.Unix(), 0))/3600) / 2
	if v.records[id].wrote {
		x[signWrote] = 2
	}
	x[signForecast], x[signCertain] = log2(1+100*o.forecast), 4*min(o.forecast, 1)
	for span := range 2 {
		x[signProgram+span] = log2(1 + program.heat[span]/(program.files*s.average[span]))
	}
	for i, usual := range (heat{0, 0, 3, 4}) {
		x[signHeat+i] = log2(1+16*o.heat[i]) - usual
	}
}

func (v *evidence) signsOfCircles(x *signs, id dpt.File, s *survey) {
	dir, names, o := v.files[id].dir, &v.records[id].namesakes, &s.files[id]
	above := func(dir int32) int32 {
		if v.parents[dir] < 0 {
			return dir
		}
		return v.parents[dir]
	}
	x[signAfter], x[signBefore] = log2(1+100*o.after), log2(1+100*o.before)
	x[signDirFiles] = log2(s.dirs[dir].files) - 3
	for i, c := range [...]*circle{
		&s.dirs[dir], &s.subtrees[dir], &s.subtrees[above(dir)], &s.subtrees[above(above(dir))],
		&s.groups[names[0]], &s.groups[names[1]], &s.groups[names[2]],
	} {
		for j, span := range [...]int{0, 1, 3} {
			if others := c.heat[span] - o.heat[span]; others > 0 {
				x[signDir+3*i+j] = log2(1 + others/(c.files*s.average[span]))
			}
		}
	}
}

// reason names the most telling kind of sign.
func (x *example) reason() string {
	switch s := &x.signs; {
	case s[signIdleAccesses] > -6 && s[signCertain] > 2:
		return reasonFollows
	case s[signHeat+3] > 2:
		return "used often"
	case x.used && s[signIdleHours] < 3.7: // About a week.
		return reasonRecent
	case x.used:
		return "used before"
	case s[signChanged] > 2:
		return "just changed by someone else"
	case s[signStem+1] > s[signDir+1]:
		return "named like a file in use"
	default:
		return "near files in use"
	}
}
