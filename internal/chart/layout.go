package chart

import (
	"math"
	"slices"
	"strconv"
)

// The edges of the plotting area, in the units of the template's viewBox.
const left, right, top, bottom = 70, 700, 12, 300

// drawing is a chart in the template's coordinates.
type drawing struct {
	XTicks, YTicks []tick
	Lines          []line
}

type tick struct {
	At    float64
	Label string
}

type line struct {
	Name  string
	Style int // Picks a colour and dashes, so that lines differ in print too.
	Dots  []dot
}

type dot struct {
	X, Y  float64
	Label string
}

const styles = 8

func layout(c *Lines) drawing {
	var xs, ys []float64
	shown := make([][]Point, len(c.Series))
	for i, s := range c.Series {
		for _, p := range s.Points {
			if c.X.shows(p.X) && c.Y.shows(p.Y) {
				shown[i], xs, ys = append(shown[i], p), append(xs, p.X), append(ys, p.Y)
			}
		}
	}
	x, y := newScale(c.X, xs, left, right), newScale(c.Y, ys, bottom, top)
	d := drawing{XTicks: x.ticks(), YTicks: y.ticks()}
	for i, s := range c.Series {
		l := line{Name: s.Name, Style: i % styles}
		for _, p := range shown[i] {
			l.Dots = append(l.Dots, dot{x.place(p.X), y.place(p.Y), number(p.X) + ", " + number(p.Y)})
		}
		d.Lines = append(d.Lines, l)
	}
	return d
}

func (a Axis) shows(v float64) bool {
	return !math.IsNaN(v) && !math.IsInf(v, 0) && (v > 0 || !a.Log)
}

// scale spreads a range of round values, its marks, over a stretch of the drawing.
type scale struct {
	log      bool
	marks    []float64
	from, to float64
}

func newScale(a Axis, values []float64, from, to float64) scale {
	if !a.Log {
		return scale{false, linearMarks(slices.Min(append(values, 0)), slices.Max(append(values, 0))), from, to}
	}
	if len(values) == 0 {
		values = []float64{1}
	}
	return scale{true, logMarks(slices.Min(values), slices.Max(values)), from, to}
}

func linearMarks(low, high float64) []float64 {
	if high == low {
		high++
	}
	step := logMarks((high-low)/7, high-low)[1]
	var marks []float64
	for i := math.Floor(low / step); i <= math.Ceil(high/step); i++ {
		marks = append(marks, i*step)
	}
	return marks
}

// logMarks returns at least two values that enclose a range: 1, 2 and 5 times
// each power of ten, or only the powers if the range is wide.
func logMarks(low, high float64) []float64 {
	multiples := []float64{1, 2, 5}
	if high/low > 1000 {
		multiples = multiples[:1]
	}
	var marks []float64
	for power := int(math.Floor(math.Log10(low))); ; power++ {
		for _, multiple := range multiples {
			mark := multiple * math.Pow10(power)
			if mark <= low {
				marks = marks[:0]
			}
			if marks = append(marks, mark); mark >= high && len(marks) > 1 {
				return marks
			}
		}
	}
}

func (s scale) along(v float64) float64 {
	if s.log {
		return math.Log10(v)
	}
	return v
}

func (s scale) place(v float64) float64 {
	low, high := s.along(s.marks[0]), s.along(s.marks[len(s.marks)-1])
	return math.Round(10*(s.from+(s.along(v)-low)/(high-low)*(s.to-s.from))) / 10
}

func (s scale) ticks() []tick {
	var ticks []tick
	for _, v := range s.marks {
		ticks = append(ticks, tick{s.place(v), number(v)})
	}
	return ticks
}

// number keeps four significant digits, with no exponent.
func number(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 4, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
