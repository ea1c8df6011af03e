package replay

import (
	"math"
	"slices"
)

// Summary describes the disconnections of one run.
type Summary struct {
	MeanHits, MedianHits float64
	// Low and High bound the mean with 95% confidence. Disconnections close together see the
	// same future, so this comes from the means of up to ten consecutive batches.
	Low, High float64
	MeanBest  float64
	// Medians.
	MissFreeFiles, MissFreeBytes float64
}

// Summarize takes what Run returned.
func Summarize(run []Disconnection) Summary {
	if len(run) == 0 {
		return Summary{}
	}
	column := func(of func(Disconnection) int64) []float64 {
		values := make([]float64, len(run))
		for i, d := range run {
			values[i] = float64(of(d))
		}
		return values
	}
	hits := column(func(d Disconnection) int64 { return int64(d.Hits) })
	average, margin := mean(hits), margin(hits)
	return Summary{
		MeanHits: average, MedianHits: median(hits), Low: max(average-margin, 0), High: average + margin,
		MeanBest:      mean(column(func(d Disconnection) int64 { return int64(d.Best) })),
		MissFreeFiles: median(column(func(d Disconnection) int64 { return int64(d.MissFreeFiles) })),
		MissFreeBytes: median(column(func(d Disconnection) int64 { return d.MissFreeBytes })),
	}
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func margin(values []float64) float64 {
	// Student's t at 97.5%, by degrees of freedom.
	t := [...]float64{1: 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262}
	batches := min(len(values), len(t))
	if batches < 2 {
		return 0
	}
	overall, squares := mean(values), 0.0
	for i := range batches {
		d := mean(values[i*len(values)/batches:(i+1)*len(values)/batches]) - overall
		squares += d * d
	}
	return t[batches-1] * math.Sqrt(squares/float64(batches-1)/float64(batches))
}
