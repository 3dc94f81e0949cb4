package main

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
)

// addStateDir gives a command that talks to a running instance the flags that
// name it. The folder is known once the command runs.
func addStateDir(cmd *cobra.Command) *string {
	settings, dir := addSettings(cmd, flagStateDir), new(string)
	cmd.Flag("config").Usage = "the instance's YAML configuration `file`, to find its state folder"
	_ = cmd.MarkFlagDirname(flagStateDir.name)
	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		*dir, err = settings.stateDir()
		return err
	}
	return dir
}

// stateDir reads the file only if no flag names the folder, and overlooks its
// other faults: they are what one asks a running instance about.
func (s *settings) stateDir() (string, error) {
	if s.file == "" || len(s.flags[0].values) > 0 {
		conf, err := (&settings{flags: s.flags}).load()
		if err != nil {
			return "", err
		}
		return conf.StateDir, nil
	}
	dir, err := config.StateDirOf(s.file)
	if err != nil {
		return "", usageError{err}
	}
	return dir, nil
}

// onlyOnHosts explains why a coordinator has no route about sessions.
func onlyOnHosts(err error, stateDir string) error {
	refusal, ok := errors.AsType[*api.Problem](err)
	if ok && refusal.Status == http.StatusNotFound && !strings.HasPrefix(refusal.Detail, api.NobodyMatches) {
		return fmt.Errorf("%s is a coordinator's folder, and only UPF hosts list sessions: run this on a host", stateDir)
	}
	return err
}
