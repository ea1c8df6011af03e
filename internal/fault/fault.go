// Package fault names the steps at which a test can make the program fail.
//
// In a binary built with the tag "faults", the variable HOARDFS_FAULT chooses one:
//
//	step:kill[:N]    the process kills itself the Nth time it reaches the step
//	step:enospc[:N]  At returns ENOSPC the Nth time
//	step:eio[:N]     At returns EIO the Nth time
//
// N is 1 if it is left out. In any other binary At does nothing.
package fault
