//go:build !faults

package fault

// At marks a named step.
func At(string) error { return nil }
