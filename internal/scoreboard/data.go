package scoreboard

import (
	"encoding/csv"
	"encoding/json"
	"io"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/internal/human"
)

type result struct {
	Trace          string          `json:"trace"`
	Policy         string          `json:"policy"`
	Profile        string          `json:"profile,omitempty"`
	Sweep          string          `json:"sweep,omitempty"`
	Value          float64         `json:"value,omitempty"`
	MeanHits       float64         `json:"mean_hits"`
	MedianHits     float64         `json:"median_hits"`
	Low            float64         `json:"mean_hits_low"`
	High           float64         `json:"mean_hits_high"`
	Best           float64         `json:"best_mean_hits"`
	MissFreeFiles  float64         `json:"miss_free_files"`
	MissFreeBytes  float64         `json:"miss_free_bytes"`
	Disconnections []disconnection `json:"disconnections,omitempty"`
}

type disconnection struct {
	Row  int `json:"row"`
	Hits int `json:"hits"`
}

// WriteJSON prints the main results with their disconnections, and the sweeps without.
func (b *Board) WriteJSON(w io.Writer) error {
	var out struct {
		Results []result `json:"results"`
		Sweeps  []result `json:"sweeps,omitempty"`
	}
	for _, r := range b.rows {
		x := result{r.trace.Name, r.policy, r.profile, r.sweep, r.value, r.MeanHits, r.MedianHits, r.Low, r.High, r.MeanBest, r.MissFreeFiles, r.MissFreeBytes, nil}
		if r.sweep != "" {
			out.Sweeps = append(out.Sweeps, x)
			continue
		}
		for _, d := range r.run {
			x.Disconnections = append(x.Disconnections, disconnection{d.Row, d.Hits})
		}
		out.Results = append(out.Results, x)
	}
	return json.NewEncoder(w).Encode(out)
}

// WriteCSV prints a row for each run.
func (b *Board) WriteCSV(w io.Writer) error {
	records := [][]string{strings.Fields("trace policy profile sweep value disconnections mean_hits median_hits " +
		"mean_hits_low mean_hits_high best_mean_hits miss_free_files miss_free_bytes")}
	for _, r := range b.rows {
		record := []string{cell(r.trace.Name), cell(r.policy), cell(r.profile), r.sweep, "", strconv.Itoa(len(r.run))}
		if r.sweep != "" {
			record[4] = plain(r.value)
		}
		for _, v := range []float64{r.MeanHits, r.MedianHits, r.Low, r.High, r.MeanBest, r.MissFreeFiles, r.MissFreeBytes} {
			record = append(record, plain(v))
		}
		records = append(records, record)
	}
	return csv.NewWriter(w).WriteAll(records)
}

func plain(v float64) string {
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(v, 'f', 4, 64), "0"), ".")
}

// cell keeps a spreadsheet from running a name as a formula, even one that splits at semicolons.
func cell(text string) string {
	parts := strings.Split(human.Line(text), ";")
	for i, part := range parts {
		if strings.IndexAny(strings.TrimLeft(part, ` "`), "=+-@") == 0 {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}
