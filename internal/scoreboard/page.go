package scoreboard

import (
	"math"

	"github.com/hoardfs/hoardfs/internal/chart"
	"github.com/hoardfs/hoardfs/internal/human"
)

// Page is the results with charts.
func (b *Board) Page() chart.Page {
	page := chart.Page{Title: "How long the hoard lasts", Text: b.legend()}
	for i := range b.study.Traces {
		t := &b.study.Traces[i]
		name := human.Line(t.Name)
		page.Sections = append(page.Sections, chart.Section{Title: name, Text: "With " + b.setting(t) + ".", Lines: b.survival(b.of(t, "")), Table: b.summary(t)})
		for _, sweep := range Sweeps() {
			if rows := b.of(t, sweep); len(rows) > 0 {
				page.Sections = append(page.Sections, chart.Section{
					Title: name + ", by " + sweepName(sweep), Text: sweepText(sweep), Lines: b.curves(rows), Table: b.grid(rows),
				})
			}
		}
	}
	return page
}

func sweepText(sweep string) string {
	return map[string]string{
		"top": "At each node of the tree, children are taken until their probabilities add up to TOP.",
		"mdt": "MDT is the most children that a node of the tree may have.",
	}[sweep]
}

// survival shows how many disconnections have had no miss yet, as accesses go by.
func (b *Board) survival(rows []*row) *chart.Lines {
	lines := &chart.Lines{X: chart.Axis{Label: "accesses since the disconnection", Log: true}, Y: chart.Axis{Label: "% with no miss yet"}}
	for _, r := range rows {
		s := chart.Series{Name: b.label(r)}
		for accesses, left := 1.0, 1; left > 0; accesses = math.Ceil(accesses * 1.5) {
			left = 0
			for _, d := range r.run {
				if float64(d.Hits) >= accesses {
					left++
				}
			}
			s.Points = append(s.Points, chart.Point{X: accesses, Y: 100 * float64(left) / float64(len(r.run))})
		}
		lines.Series = append(lines.Series, s)
	}
	return lines
}

func (b *Board) curves(rows []*row) *chart.Lines {
	lines := &chart.Lines{X: chart.Axis{Label: sweepName(rows[0].sweep)}, Y: chart.Axis{Label: "mean hits"}}
	unit := 1.0
	if budget := rows[0].options.Budget; rows[0].sweep == "budget" {
		lines.X.Log, lines.Y.Log = true, true
		switch {
		case budget.Files > 0:
			lines.X.Label = "files in the hoard"
		case budget.Share > 0:
			lines.X.Label = "% of the tree in the hoard"
		default:
			lines.X.Label, unit = "MiB in the hoard", 1<<20
		}
	}
	for _, line := range series(rows) {
		s := chart.Series{Name: b.label(line[0])}
		for _, r := range line {
			s.Points = append(s.Points, chart.Point{X: r.value / unit, Y: r.MeanHits})
		}
		lines.Series = append(lines.Series, s)
	}
	return lines
}
