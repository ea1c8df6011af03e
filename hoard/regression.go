package hoard

import "math"

const (
	// No weight moves as if less than this much evidence stood behind it.
	stiffness = 100
	// Evidence fades over about this many updates, so that the weights follow a change of task.
	patience = 16
	// At each update a weight also drifts this far back to where it started.
	drift = 0.01
)

// regression is logistic regression, learned online by Newton's method.
type regression struct {
	first, weights signs
	certainty      [signCount][signCount]float64 // The lower half of the Hessian so far.
	gradient       [signCount]float64
	skipped        float32
}

func newRegression(first signs) regression { return regression{first: first, weights: first} }

func (r *regression) logit(x *signs) (sum float32) {
	for i, w := range &r.weights {
		sum += w * x[i]
	}
	return min(max(sum, -30), 30)
}

func (r *regression) add(x *signs, outcome float32) {
	p := 1 / (1 + exp2(-r.logit(x)*math.Log2E))
	miss := outcome - p
	for i, v := range x {
		r.gradient[i] += float64(miss * v)
	}
	// Counting a surprise as curvature keeps a confident mistake from causing a wild step.
	// Most files are far too unlikely to matter singly, so one stands for a run of them.
	if r.skipped += max(p*(1-p), miss*miss); r.skipped < 0.02 {
		return
	}
	for i, v := range x {
		row, scaled := r.certainty[i][:i+1], float64(r.skipped*v)
		for j := range row {
			row[j] += scaled * float64(x[j])
		}
	}
	r.skipped = 0
}

// update takes in the examples added since the last one.
func (r *regression) update() {
	h := r.certainty
	for i := range h {
		if i == signAlways { // The base rate depends on the tree, so it is left free.
			h[i][i]++
		} else {
			h[i][i] += stiffness
			r.gradient[i] += drift * stiffness * float64(r.first[i]-r.weights[i])
		}
		for j := range i + 1 {
			r.certainty[i][j] *= 1 - 1.0/patience
		}
	}
	solve(&h, &r.gradient)
	for i, step := range r.gradient {
		r.weights[i] += float32(step)
	}
	clear(r.gradient[:])
}

// solve replaces b with the x of hx = b, by Cholesky's method on the lower half of h.
func solve(h *[signCount][signCount]float64, b *[signCount]float64) {
	for i := range h {
		for j := range i + 1 {
			sum := h[i][j]
			for k := range j {
				sum -= h[i][k] * h[j][k]
			}
			if j < i {
				h[i][j] = sum / h[j][j]
				b[i] -= h[i][j] * b[j]
			} else {
				h[i][i] = math.Sqrt(max(sum, 1))
			}
		}
		b[i] /= h[i][i]
	}
	for i := len(h) - 1; i >= 0; i-- {
		for j := i + 1; j < len(h); j++ {
			b[i] -= h[j][i] * b[j]
		}
		b[i] /= h[i][i]
	}
}

// log2 and exp2 are good to about 1%, which is plenty for evidence, and several times faster
// than package math.
func log2(x float32) float32 {
	bits := math.Float32bits(x)
	fraction := float32(bits&(1<<23-1)) / (1 << 23)
	return float32(int32(bits>>23)-127) + fraction + 0.346*fraction*(1-fraction)
}

func exp2(x float32) float32 {
	if x < -60 {
		return 0
	}
	whole := int32(x + 127)
	fraction := x + 127 - float32(whole)
	return math.Float32frombits(uint32(whole)<<23) * (1 + fraction - 0.34*fraction*(1-fraction))
}
