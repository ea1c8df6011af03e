package chart

import (
	"math"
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

// scale spreads whole steps from low to high over a stretch of the drawing. On a
// logarithmic axis those three are powers of ten.
type scale struct {
	log             bool
	low, high, step float64
	from, to        float64
}

func newScale(a Axis, values []float64, from, to float64) scale {
	s := scale{log: a.Log, from: from, to: to, step: 1}
	if a.Log && len(values) > 0 {
		s.low, s.high = math.Inf(1), math.Inf(-1)
	}
	for _, v := range values {
		s.low, s.high = min(s.low, s.along(v)), max(s.high, s.along(v))
	}
	if s.high == s.low {
		s.high++
	}
	if !a.Log {
		s.step = roundStep((s.high - s.low) / 7)
	}
	s.low, s.high = math.Floor(s.low/s.step)*s.step, math.Ceil(s.high/s.step)*s.step
	return s
}

// roundStep returns the least of 1, 2 or 5 times a power of ten that reaches least.
func roundStep(least float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(least)))
	for _, times := range []float64{1, 2, 5} {
		if times*power >= least {
			return times * power
		}
	}
	return 10 * power
}

func (s scale) along(v float64) float64 {
	if s.log {
		return math.Log10(v)
	}
	return v
}

func (s scale) place(v float64) float64 {
	return math.Round(10*(s.from+(s.along(v)-s.low)/(s.high-s.low)*(s.to-s.from))) / 10
}

func (s scale) ticks() []tick {
	var ticks []tick
	for i := range int(math.Round((s.high-s.low)/s.step)) + 1 {
		v := s.low + float64(i)*s.step
		if s.log {
			v = math.Pow(10, v)
		}
		ticks = append(ticks, tick{s.place(v), number(v)})
	}
	return ticks
}

// number keeps four significant digits, with no exponent.
func number(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 4, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}
