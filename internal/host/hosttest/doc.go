// Package hosttest does to a host what other software and its operator do. It
// changes the calling process's network namespace, so tests isolate themselves first.
package hosttest
