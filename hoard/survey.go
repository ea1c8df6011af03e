package hoard

const (
	forecastSteps = 40
	// In the forecast, and around a past access, each step away keeps this much of its weight.
	stepFade = 0.9
	// The latest accesses are the present, and are not compared with themselves.
	present = 8
)

// circle is a set of related files.
type circle struct {
	heat  heat
	files float32
}

func (c *circle) add(h heat, files float32) {
	for i := range h {
		c.heat[i] += h[i]
	}
	c.files += files
}

// outlook is how things stand for one file.
type outlook struct {
	heat     heat
	forecast float32 // The tree's probability that it comes soon.
	// How often it was used or changed just after, and just before, the files that are in use now.
	after, before float32
}

// survey is the state of the whole tree at one moment. It is worked out afresh when needed,
// which keeps an access cheap and leaves nothing to repair after a rename.
type survey struct {
	files                  []outlook
	dirs, subtrees, groups []circle
	average                heat // Of all files.
}

func (v *evidence) survey() *survey {
	s := &survey{
		files: make([]outlook, len(v.files)), groups: make([]circle, len(v.groups)),
		dirs: make([]circle, len(v.parents)), subtrees: make([]circle, len(v.parents)),
	}
	var all circle
	for id, f := range v.live() {
		r, o := &v.records[id], &s.files[id]
		if f.used() {
			o.heat = r.heat.after(v.clock - r.heatClock)
			s.groups[r.program].add(o.heat, 1)
		}
		all.add(o.heat, 1)
		s.dirs[f.dir].add(o.heat, 1)
		for _, group := range r.namesakes {
			s.groups[group].add(o.heat, 1)
		}
	}
	for i, sum := range all.heat {
		s.average[i] = (sum + 1e-3) / all.files
	}
	for dir := len(v.parents) - 1; dir >= 0; dir-- {
		s.subtrees[dir].add(s.dirs[dir].heat, s.dirs[dir].files)
		if parent := v.parents[dir]; parent >= 0 {
			s.subtrees[parent].add(s.subtrees[dir].heat, s.subtrees[dir].files)
		}
	}
	for step, c := range v.tree.Forecast(forecastSteps) {
		s.files[c.File].forecast += float32(c.Probability) * exp2(float32(step)*log2(stepFade))
	}
	v.findCompany(s.files)
	return s
}

// findCompany passes over the remembered touches in both directions, carrying along how much
// the ones just passed resemble the present.
func (v *evidence) findCompany(files []outlook) {
	first, last := max(1, v.touches-memory+1), v.touches-present
	// A file that is always in use says little. The constant keeps the sum from denormal numbers, which are slow.
	likeness := func(o *outlook) float32 { return o.heat[0]/(o.heat[3]+1) + 1e-9 }
	var forward, backward float32
	for i := int64(0); first+i <= last; i++ {
		o := &files[v.touched[(first+i)%memory]]
		o.after += forward
		forward = forward*stepFade + likeness(o)
		o = &files[v.touched[(last-i)%memory]]
		o.before += backward
		backward = backward*stepFade + likeness(o)
	}
}
