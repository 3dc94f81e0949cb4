// Package e2e tests the idlewheel command on the real kernel. Each test runs
// the daemon as a child process beside a lab core, in namespaces of its own.
package e2e
