package scoreboard

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/traces/replay"
)

const legend = "Hits are the accesses that succeed between a disconnection and the first miss.\n" +
	"The miss-free hoard is the smallest, in the policy's order, that lasts for %s (median)."

// WriteTable prints the results for a terminal.
func (b *Board) WriteTable(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	show := func(title string, table [][]string) {
		fmt.Fprintln(out, title)
		for _, cells := range table {
			fmt.Fprintln(out, "  "+strings.Join(cells, "\t"))
		}
		fmt.Fprintln(out)
	}
	for i := range b.study.Traces {
		t := &b.study.Traces[i]
		show(human.Name(t.Name)+": "+b.setting(t), b.summary(t))
		for _, sweep := range Sweeps() {
			if rows := b.of(t, sweep); len(rows) > 0 {
				show("Mean hits by "+sweepName(sweep), b.grid(rows))
			}
		}
	}
	fmt.Fprintln(out, b.legend())
	return out.Flush()
}

func (b *Board) legend() string {
	return fmt.Sprintf(legend, human.Count(b.study.Options[0].Period, "access", "accesses"))
}

func sweepName(sweep string) string {
	if sweep == "budget" {
		return sweep
	}
	return strings.ToUpper(sweep)
}

func (b *Board) setting(t *Trace) string {
	first := b.of(t, "")[0]
	return fmt.Sprintf("a hoard of %s, %s; knowing the future would score %.2f",
		budgetName(first.options.Budget), human.Count(len(first.run), "disconnection", "disconnections"), first.MeanBest)
}

func budgetName(b replay.Budget) string {
	switch {
	case b.Files > 0:
		return human.Count(b.Files, "file", "files")
	case b.Share > 0:
		return plain(b.Share*100) + "%"
	default:
		return human.Size(b.Bytes)
	}
}

func (b *Board) label(r *row) string {
	if len(b.study.Profiles) == 1 {
		return human.Line(r.policy)
	}
	return human.Line(r.policy + ", " + cmp.Or(r.profile, "no profile"))
}

func (b *Board) summary(t *Trace) [][]string {
	rows := b.of(t, "")
	table := [][]string{{"policy", "mean hits", "95% interval", "median", "to lru", "miss-free hoard"}}
	lru := slices.IndexFunc(rows, func(r *row) bool { return r.options.Policy.Name() == "lru" && r.MeanHits > 0 })
	for _, r := range rows {
		ratio, size := "", human.Count(int(r.MissFreeFiles+0.5), "file", "files")
		if lru >= 0 {
			ratio = fmt.Sprintf("%.2fx", r.MeanHits/rows[lru].MeanHits)
		}
		if r.options.Budget.Files == 0 {
			size = human.Size(int64(r.MissFreeBytes))
		}
		table = append(table, []string{
			b.label(r), fmt.Sprintf("%.3f", r.MeanHits), fmt.Sprintf("%.2f to %.2f", r.Low, r.High), plain(r.MedianHits), ratio, size,
		})
	}
	for i := 0; lru < 0 && i < len(table); i++ {
		table[i] = slices.Delete(table[i], 4, 5)
	}
	return table
}

// series splits the rows of a sweep, which come in order, by policy and profile.
func series(rows []*row) (all [][]*row) {
	for i, r := range rows {
		if i == 0 || r.value <= rows[i-1].value {
			all = append(all, nil)
		}
		all[len(all)-1] = append(all[len(all)-1], r)
	}
	return all
}

func (b *Board) grid(rows []*row) [][]string {
	all := series(rows)
	table := [][]string{{"policy"}}
	for _, r := range all[0] {
		if r.sweep == "budget" {
			table[0] = append(table[0], budgetName(r.options.Budget))
		} else {
			table[0] = append(table[0], plain(r.value))
		}
	}
	for _, line := range all {
		cells := []string{b.label(line[0])}
		for _, r := range line {
			cells = append(cells, fmt.Sprintf("%.2f", r.MeanHits))
		}
		table = append(table, cells)
	}
	return table
}
