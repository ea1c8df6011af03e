package hoard

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/dpt"
)

// Policy is a way of choosing files, with its parameters. The zero Policy is auto.
type Policy struct {
	spelling, name string
	given          map[string]float64
}

// Policies returns the names that ParsePolicy accepts.
func Policies() []string { return []string{"auto", "lru", "nem", "dm", "mlm", "coda", "seer", "spy"} }

type parameter struct {
	preset, least, most float64
	whole               bool
}

func parametersOf(policy string) map[string]parameter {
	mdt, cover := parameter{0, 1, 1000, true}, parameter{0, 0.01, 1, false}
	return map[string]map[string]parameter{
		"auto": {"mdt": mdt, "learn": {1, 0, 1, true}},
		"nem":  {"mdt": mdt, "cover": cover},
		"dm":   {"mdt": mdt, "cover": cover, "top": {0.8, 0.01, 1, false}},
		"mlm":  {"mdt": mdt, "cover": cover, "top": {1, 0.01, 1, false}, "step": {0.1, 0, 1, false}},
		"coda": {"alpha": {0.75, 0, 1, false}},
		"seer": {"near": {8, 1, seerNeighbours, true}, "far": {5, 1, seerNeighbours, true}},
		"spy":  {"runs": {5, 1, 1000, true}},
	}[policy]
}

// ParsePolicy reads a name with optional parameters, as in "dm:top=0.7,mdt=10".
func ParsePolicy(spelling string) (Policy, error) {
	name, settings, _ := strings.Cut(strings.ToLower(spelling), ":")
	p := Policy{spelling, strings.TrimSpace(name), map[string]float64{}}
	if !slices.Contains(Policies(), p.name) {
		return Policy{}, fmt.Errorf("unknown policy %q: choose one of %s", name, strings.Join(Policies(), ", "))
	}
	for setting := range strings.FieldsFuncSeq(settings, func(r rune) bool { return r == ',' }) {
		if err := p.set(setting); err != nil {
			return Policy{}, fmt.Errorf("policy %q: %w", spelling, err)
		}
	}
	return p, nil
}

func (p Policy) set(setting string) error {
	key, text, _ := strings.Cut(setting, "=")
	key = strings.TrimSpace(key)
	known := parametersOf(p.name)
	limits, ok := known[key]
	if !ok {
		names := strings.Join(slices.Sorted(maps.Keys(known)), ", ")
		return fmt.Errorf("unknown parameter %q: %s takes %s", key, p.name, cmp.Or(names, "none"))
	}
	value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if inRange := value >= limits.least && value <= limits.most; err != nil || !inRange {
		return fmt.Errorf("%s must be a number from %v to %v", key, limits.least, limits.most)
	}
	if limits.whole && value != math.Trunc(value) {
		return fmt.Errorf("%s must be a whole number", key)
	}
	p.given[key] = value
	return nil
}

// String is the policy as it was spelled.
func (p Policy) String() string { return cmp.Or(p.spelling, p.Name()) }

// Name is the policy without its parameters.
func (p Policy) Name() string { return cmp.Or(p.name, "auto") }

func (p Policy) get(key string) float64 {
	if value, ok := p.given[key]; ok {
		return value
	}
	return parametersOf(p.Name())[key].preset
}

func (p Policy) strategy(c *catalog) (s strategy, weighsPriorities bool) {
	tree := dpt.Options{Degree: int(p.get("mdt")), Cover: p.get("cover")}
	switch p.name {
	case "lru":
		return lru{c}, false
	case "nem":
		return walker{c, dpt.New(tree), dpt.NEM()}, false
	case "dm":
		return walker{c, dpt.New(tree), dpt.DM(p.get("top"))}, false
	case "mlm":
		return walker{c, dpt.New(tree), dpt.MLM(p.get("top"), p.get("step"))}, false
	case "coda":
		return coda{c, p.get("alpha")}, true
	case "seer":
		return newSeer(c, int(p.get("near")), int(p.get("far"))), false
	case "spy":
		return newSpy(c, int(p.get("runs"))), false
	default:
		return newAuto(c, tree, p.get("learn") == 1), false
	}
}
