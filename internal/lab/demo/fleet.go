package demo

import (
	"errors"
	"os/exec"
)

// FindNATS returns the path of the server that Fleet runs, or says how to get one.
func FindNATS() (string, error) {
	path, err := exec.LookPath("nats-server")
	if err != nil {
		return "", errors.New(`the fleet's demo needs nats-server on PATH: run "make demo-fleet" in a checkout, ` +
			`or get one with "go install github.com/nats-io/nats-server/v2@latest"`)
	}
	return path, nil
}
