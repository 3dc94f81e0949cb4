package config

import (
	"errors"
	"fmt"
	"sort"
	"strings"
	"unicode"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// minToken is the length below which a token could be guessed.
const minToken = 16

// finish completes and checks a struct that has been filled from n.
func finish(n *node, v any, path string) *Error {
	var err error
	switch v := v.(type) {
	case *Config:
		if err := foldNames(v.Policy.Exempt); err != nil {
			return faultAt(n.get("exempt"), "exempt", err)
		}
		return checkSlices(n, v.Slices)
	case *slice.Pacing:
		err = slice.Config{Pacing: *v}.Validate()
	case *session.Rule:
		err = finishRule(n, &v.Match, len(v.SUPI) > 0, "timeout")
	case *session.SliceRule:
		err = finishRule(n, &v.Match, false, "slice")
	case *API:
		err = readSecret(&v.Token, v.TokenFile, "token")
	case *Webhook:
		err = readSecret(&v.Secret, v.SecretFile, "secret")
	case *ClientTLS:
		_, err = v.Load()
	case *ServerTLS:
		_, err = v.Load()
	}
	if checked, ok := v.(interface{ Validate() error }); ok && err == nil {
		err = checked.Validate()
	}
	return faultAt(n, path, err)
}

// checkSlices checks what concerns several slices at once, and finds the entry at fault.
func checkSlices(root *node, all slice.Config) *Error {
	if err := (slice.Config{DefaultNSSAI: all.DefaultNSSAI}).Validate(); err != nil {
		return faultAt(root.get("defaultNssai"), "", err)
	}
	upTo := func(i int) error { return slice.Config{Slices: all.Slices[:i+1]}.Validate() }
	first := sort.Search(len(all.Slices), func(i int) bool { return upTo(i) != nil })
	if first == len(all.Slices) {
		return nil
	}
	entry := root.get("slices")
	if entry.kind == list {
		entry = entry.items[first]
	}
	return faultAt(entry, "slices", upTo(first))
}

// finishRule refuses half a rule, which a stray dash makes of a whole one.
func finishRule(n *node, m *session.Match, narrowed bool, effect string) error {
	switch {
	case n.get(effect) == nil:
		return fmt.Errorf("%s is missing", effect)
	case *m == session.Match{} && !narrowed:
		return errors.New("the rule would match every session: give it an snssai, dnn, networkInstance or ueRange, or in rules a supi")
	}
	names := []string{m.DNN, m.NetworkInstance}
	err := foldNames(names)
	m.DNN, m.NetworkInstance = names[0], names[1]
	return err
}

// foldNames puts DNNs and Network Instances in lower case.
func foldNames(names []string) error {
	for i, name := range names {
		switch {
		case strings.ContainsAny(name, " ,;*"):
			return fmt.Errorf("%.40q is not one DNN or Network Instance: give each name by itself, without wildcards", name)
		case strings.HasSuffix(name, ".") || strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }):
			return fmt.Errorf("%.40q would match nothing: a name on N4 is in ASCII, and does not end with a dot", name)
		}
		names[i] = strings.ToLower(name)
	}
	return nil
}

func readSecret(secret *string, file, key string) error {
	switch {
	case file == "":
		return nil
	case *secret != "":
		return fmt.Errorf("%s and %[1]sFile are both given: keep one", key)
	}
	data, err := readFile(file)
	if err != nil {
		return fmt.Errorf("%sFile: %w", key, err)
	}
	*secret = strings.TrimSpace(toUTF8(data))
	if *secret == "" {
		return fmt.Errorf("%sFile: %s is empty", key, file)
	}
	return nil
}

// Validate refuses an API on TCP that anyone could call.
func (a API) Validate() error {
	switch {
	case a.Listen != "" && a.Token == "" && a.TLS.ClientCAFile == "":
		return errors.New("anyone who reaches listen could release sessions: set tokenFile, or tls.clientCaFile for mutual TLS")
	case a.Token != "" && len(a.Token) < minToken:
		return fmt.Errorf("the token needs at least %d characters: make one with \"openssl rand -hex 32\"", minToken)
	}
	return nil
}

// Validate refuses a webhook whose deliveries anyone could forge.
func (w Webhook) Validate() error {
	if w.Secret == "" {
		return errors.New(`deliveries are signed: give secretFile or secret, with a key from "openssl rand -hex 32"`)
	}
	return nil
}
