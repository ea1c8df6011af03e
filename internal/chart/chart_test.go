package chart

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

func TestTextStaysText(t *testing.T) {
	const text = `"><script>`
	lines := &Lines{Axis{Label: text}, Axis{Label: text}, []Series{{text, []Point{{1, 2}}}}}
	var page strings.Builder
	if err := (Page{text, text, []Section{{text, text, lines, [][]string{{text}, {text}}}}}).Write(&page); err != nil {
		t.Fatal(err)
	}
	if html := page.String(); strings.Contains(html, "<script") || !strings.Contains(html, "&lt;script&gt;") {
		t.Error(html)
	}
}

func TestPointsLandOnRoundAxes(t *testing.T) {
	points := []Point{{1, 0}, {0, 1}, {10, math.NaN()}, {10, 0.3}, {100, 0.6}}
	d := layout(&Lines{X: Axis{Log: true}, Series: []Series{{"a", points}}})
	if got := fmt.Sprint(d.XTicks[:4], d.YTicks[3]); got != "[{70 1} {164.8 2} {290.2 5} {385 10}] {156 0.3}" {
		t.Errorf("the ticks are %s", got)
	}
	if got := fmt.Sprint(d.Lines[0].Dots); got != "[{70 300 1, 0} {385 156 10, 0.3} {700 12 100, 0.6}]" {
		t.Errorf("the dots are %s", got)
	}
}

func TestEmptyAndFlatChartsHaveAxes(t *testing.T) {
	for _, points := range [][]Point{nil, {{1, 0}}} {
		d := layout(&Lines{X: Axis{Log: true}, Series: []Series{{"a", points}}})
		if len(d.XTicks) < 2 || len(d.YTicks) < 2 || strings.Contains(fmt.Sprint(d), "NaN") {
			t.Errorf("%v gives %v", points, d)
		}
	}
}
