// Package chart writes results as one self-contained HTML page, with charts as
// inline SVG. The page has no scripts, and every string in it stays text.
package chart

import (
	_ "embed" // For the page's template.
	"html/template"
	"io"
)

// Page is a document of sections.
type Page struct {
	Title, Text string
	Sections    []Section
}

// Section is a heading, a paragraph, a chart and a table. Each may be left out.
type Section struct {
	Title, Text string
	Lines       *Lines
	Table       [][]string // The first row is the header.
}

// Lines is a chart with a line for each series.
type Lines struct {
	X, Y   Axis
	Series []Series
}

// Axis describes one direction of a chart. A linear axis includes zero.
type Axis struct {
	Label string
	Log   bool
}

// Series is one named line. Points that an axis cannot show, such as NaN, are left out.
type Series struct {
	Name   string
	Points []Point
}

// Point is one measurement.
type Point struct{ X, Y float64 }

//go:embed page.html
var pageTemplate string

// Write writes the page as HTML.
func (p Page) Write(w io.Writer) error {
	t, err := template.New("page").Funcs(template.FuncMap{"layout": layout}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	return t.Execute(w, p)
}
