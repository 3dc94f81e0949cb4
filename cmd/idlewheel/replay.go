package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/cores"
	"github.com/idlewheel/idlewheel/internal/replay"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newReplayCommand) }

// replayCommand holds the flags of `idlewheel replay`.
type replayCommand struct {
	*cobra.Command
	settings *settings
	asJSON   bool
	page     string
}

func newReplayCommand() *cobra.Command {
	c := &replayCommand{Command: &cobra.Command{
		Use:   "replay CAPTURE...",
		Short: "Show what idlewheel would have done with a capture",
		Long: `Run the session timers on a capture of N4 and N3, on the capture's own clock.
It needs no privileges and sends nothing.

CAPTURE is a pcap or pcapng file, plain or compressed with gzip, zstd or bzip2,
or - for standard input. Several files, in any order, are read as one capture.
Start recording before the UEs connect: only its establishment names a session.`,
		Example: `  tcpdump -i any -w upf.pcap udp               # record on the UPF's host
  idlewheel replay upf.pcap --timeout 10m      # who would be reported, and when
  idlewheel replay upf.pcap --html idle.html   # compare timeouts
  idlewheel replay upf_*.pcapng.zst --config idlewheel.yaml --json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("give one capture, or the files of a rotated set")
			}
			return nil
		},
	}}
	c.settings = addSettings(c.Command, flagTimeout, flagMaxSessions)
	c.Flags().BoolVar(&c.asJSON, "json", false, "print events, one JSON object a line, instead of the table")
	c.Flags().StringVar(&c.page, "html", "", "also write a page that compares timeouts to this `file`")
	_ = c.MarkFlagFilename("html", "html")
	c.RunE = func(_ *cobra.Command, args []string) error { return c.run(args) }
	return c.Command
}

func (c *replayCommand) run(paths []string) error {
	conf, err := c.settings.load()
	if err != nil {
		return err
	}
	if err := c.checkPage(); err != nil {
		return usageError{fmt.Errorf("--html %s: %w", c.page, err)}
	}
	files, err := findCaptures(c.Context(), paths)
	if err != nil {
		return err
	}
	result, err := c.replay(files, conf)
	if err != nil {
		return err
	}
	if !c.asJSON {
		if err := result.WriteTable(c.OutOrStdout()); err != nil {
			return err
		}
	}
	for _, note := range result.Notes() {
		c.PrintErrln("warning:", note)
	}
	if c.page == "" {
		if result.Untimed() {
			c.PrintErrln("warning: No session has a timer, so none is reported. Try one with --timeout, or compare many with --html.")
		}
		return nil
	}
	var page bytes.Buffer
	if err := result.WriteHTML(&page, files.title()); err != nil {
		return err
	}
	err = os.WriteFile(c.page, page.Bytes(), 0o666)
	if err == nil && result.Untimed() {
		c.PrintErrf("No timeout was given. Open %s to compare many.\n", text.Safe(c.page))
	}
	return err
}

// checkPage finds a wrong --html before a long replay, and keeps a slip of the
// arguments from overwriting a capture.
func (c *replayCommand) checkPage() error {
	if c.page == "" {
		return nil
	}
	if c.page == "-" {
		return errors.New("name a file, since standard output has the table or the events")
	}
	info, err := os.Stat(c.page)
	switch ext := strings.ToLower(filepath.Ext(c.page)); {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(filepath.Dir(c.page)); err != nil {
			return errors.New("its folder does not exist")
		}
	case err != nil:
		return errors.Unwrap(err)
	case info.IsDir():
		return errors.New("it is a folder: name a file in it")
	case info.Mode().IsRegular() && info.Size() > 0 && ext != ".html" && ext != ".htm":
		return errors.New("it exists and is not named .html, so it is left alone: choose another name")
	}
	return nil
}

func (c *replayCommand) replay(files captures, conf *config.Config) (*replay.Result, error) {
	ctx := c.Context()
	if files.piped {
		ctx = context.WithoutCancel(ctx) // see endingWith
	}
	if isTerminal(c.ErrOrStderr()) && (!c.asJSON || !isTerminal(c.OutOrStdout())) {
		progress := replay.NewProgress(files.size, c.ErrOrStderr())
		defer progress.Clear()
		for i, source := range files.sources {
			files.sources[i] = progress.Watch(source)
		}
	}
	opts := replay.Options{
		MaxSessions: conf.MaxSessions, Policy: cores.Policy(conf), Timers: conf.Slices.SessionTimers(), Aliases: conf.Aliases,
		Brief: c.asJSON && c.page == "",
	}
	events := bufio.NewWriter(c.OutOrStdout())
	if c.asJSON {
		opts.Events = events
	}
	result, err := replay.RunSet(ctx, files.sources, opts)
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	if flushErr := events.Flush(); err == nil {
		err = flushErr
	}
	return result, err
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
