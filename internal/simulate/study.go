// Package simulate compares the invalidation packages with the schemes that
// their papers name as rivals, in seeded discrete-event simulations.
package simulate

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/hoardfs/hoardfs/internal/chart"
)

// Figure is one measure of several schemes, over one swept parameter.
type Figure struct {
	Name   string    `json:"name"`
	Title  string    `json:"title"`
	XLabel string    `json:"x_label"`
	YLabel string    `json:"y_label"`
	X      []float64 `json:"x"`
	Series []Series  `json:"series"`

	logX, logY bool
	note       string // For a reader of the page who has not read the manual.
}

// Series is one scheme's results, one for each X.
type Series struct {
	Scheme string    `json:"scheme"`
	Y      []float64 `json:"y"`
}

// add appends a scheme's next result.
func (f *Figure) add(scheme string, y float64) {
	y = math.Round(y*1000) / 1000
	for i := range f.Series {
		if f.Series[i].Scheme == scheme {
			f.Series[i].Y = append(f.Series[i].Y, y)
			return
		}
	}
	f.Series = append(f.Series, Series{scheme, []float64{y}})
}

func (f Figure) rows() [][]string {
	rows := [][]string{{f.XLabel}}
	for _, x := range f.X {
		rows = append(rows, []string{strconv.FormatFloat(x, 'g', 6, 64)})
	}
	for _, s := range f.Series {
		rows[0] = append(rows[0], s.Scheme)
		for i, y := range s.Y {
			rows[i+1] = append(rows[i+1], strconv.FormatFloat(y, 'f', 2, 64))
		}
	}
	return rows
}

// WriteTables prints each figure as a table for a terminal.
func WriteTables(w io.Writer, figures []Figure) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	for i, f := range figures {
		if i > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintf(table, "%s: %s\n", f.Title, f.YLabel)
		for _, row := range f.rows() {
			fmt.Fprintln(table, strings.Join(row, "\t")+"\t")
		}
	}
	return table.Flush()
}

// Section returns the figure as a chart above its table.
func (f Figure) Section() chart.Section {
	lines := &chart.Lines{X: chart.Axis{Label: f.XLabel, Log: f.logX}, Y: chart.Axis{Label: f.YLabel, Log: f.logY}}
	for _, s := range f.Series {
		line := chart.Series{Name: s.Scheme}
		for i, y := range s.Y {
			line.Points = append(line.Points, chart.Point{X: f.X[i], Y: y})
		}
		lines.Series = append(lines.Series, line)
	}
	return chart.Section{Title: f.Title, Text: f.note, Lines: lines, Table: f.rows()}
}

// around returns a sweep from a tenth of a value to ten times it.
func around(value float64) []float64 {
	return []float64{value / 10, value / 5, value / 2, value, value * 2, value * 5, value * 10}
}

func within[T cmp.Ordered](name string, value, least, most T) error {
	if value >= least && value <= most {
		return nil
	}
	return fmt.Errorf("%s is %v: make it between %v and %v", name, value, least, most)
}
