// Package reintegrate decides how work done offline gets back to the server.
//
// The change log holds one record for each changed file: how it is here, beside
// how the server last had it. Records therefore cancel by themselves. A file
// created and removed differs in nothing, and a chain of renames is one
// difference. [Next] turns a difference into the step that removes it, and
// [Send] carries steps to the server, each exactly once.
//
// When the server has changed too, [Follow] settles a file's names, [Judge] its
// content, and [Merge] its lines. None of them consults a clock, and none gives
// up content that its author's other side has not seen.
package reintegrate
