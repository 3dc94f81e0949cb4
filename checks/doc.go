// Package checks holds the tests of the tree as a whole: its layers, its style,
// and that what earlier releases offered or stored still works.
//
// The files in testdata were written by release d191866, or list what it had.
// A line may be added to a list, and never changed or removed.
package checks
