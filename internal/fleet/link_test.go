package fleet

import (
	"crypto/tls"
	"encoding/pem"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
)

// secureNode starts a server that wants TLS and a user's credentials. The user
// has the permissions that docs/fleet.md lists, and no others.
func secureNode(t *testing.T) (*fleettest.Node, config.NATS) {
	dir := t.TempDir()
	write := func(name string, data []byte) string {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		return filepath.Join(dir, name)
	}
	keyPair := func(prefix nkeys.PrefixByte) (nkeys.KeyPair, string) {
		pair, err := nkeys.CreatePair(prefix)
		must(t, err)
		public, err := pair.PublicKey()
		must(t, err)
		return pair, public
	}
	signed := func(claims jwt.Claims, by nkeys.KeyPair) string {
		token, err := claims.Encode(by)
		must(t, err)
		return token
	}
	operator, operatorID := keyPair(nkeys.PrefixByteOperator)
	account, accountID := keyPair(nkeys.PrefixByteAccount)
	_, systemID := keyPair(nkeys.PrefixByteAccount)
	user, userID := keyPair(nkeys.PrefixByteUser)

	accountClaims, userClaims, accounts := jwt.NewAccountClaims(accountID), jwt.NewUserClaims(userID), &server.MemAccResolver{}
	accountClaims.Limits.JetStreamLimits = jwt.JetStreamLimits{MemoryStorage: -1, DiskStorage: -1, Streams: -1, Consumer: -1}
	userClaims.Pub.Allow.Add("idlewheel.>", "$JS.API.>")
	userClaims.Sub.Allow.Add("idlewheel.>")
	must(t, accounts.Store(accountID, signed(accountClaims, operator)))
	must(t, accounts.Store(systemID, signed(jwt.NewAccountClaims(systemID), operator)))
	seed, err := user.Seed()
	must(t, err)
	credentials, err := jwt.FormatUserConfig(signed(userClaims, account), seed)
	must(t, err)

	certified := httptest.NewTLSServer(nil) // only for its certificate, which names 127.0.0.1
	certified.Close()
	node := fleettest.StartNode(t, &server.Options{
		TrustedKeys: []string{operatorID}, AccountResolver: accounts, SystemAccount: systemID,
		TLSConfig: &tls.Config{Certificates: certified.TLS.Certificates, MinVersion: tls.VersionTLS12}, TLSTimeout: 30, AuthTimeout: 30,
	})
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certified.Certificate().Raw})
	return node, config.NATS{Partitions: testPartitions, CredentialsFile: write("user.creds", credentials), TLS: config.ClientTLS{CAFile: write("ca.pem", ca)}}
}

func TestFleetWorksWithCredentialsAndTLS(t *testing.T) {
	t.Parallel()
	node, settings := secureNode(t)
	r := &rig{T: t, nats: fleettest.Cluster{node}, conf: config.Default()}
	r.conf.NATS = settings
	h, c, due := r.newHost("a"), r.newCoordinator("c"), ledger{}
	c.putOnDemand(deregAfter)
	due.add(subscribers(0), h.release(h.establish(subscribers(0))))
	due.await(c)

	for cause, spoil := range map[string]func(*config.NATS){
		"authorization": func(n *config.NATS) { n.CredentialsFile = "" },
		"certificate":   func(n *config.NATS) { n.TLS = config.ClientTLS{} },
	} {
		m := r.newMember("stranger")
		spoil(&m.conf.NATS)
		logged := make(lines, 100)
		l, err := dial(m.conf, "stranger", slog.New(slog.NewTextHandler(logged, nil)))
		must(t, err)
		fleettest.Eventually(t, "the log to name the "+cause, func() bool { return len(logged) > 0 && strings.Contains(strings.ToLower(<-logged), cause) })
		l.nc.Close()
	}
}

// lines is a log that drops what is not read.
type lines chan string

func (l lines) Write(p []byte) (int, error) {
	select {
	case l <- string(p):
	default:
	}
	return len(p), nil
}

func TestDamagedHostIDIsRefusedAndLeftUntouched(t *testing.T) {
	dir := t.TempDir()
	first, err := loadHostID(dir)
	must(t, err)
	if again, err := loadHostID(dir); again != first || err != nil {
		t.Errorf("the id was %v, and is now %v (%v)", first, again, err)
	}
	path, newer := filepath.Join(dir, "host-id"), "v2 "+first.String()
	must(t, os.WriteFile(path, []byte(newer), 0o600))
	_, err = loadHostID(dir)
	if text, _ := os.ReadFile(path); err == nil || string(text) != newer {
		t.Errorf("got %v, and the file holds %q", err, text)
	}
	if found := Check(&config.Config{StateDir: dir, NATS: config.NATS{URL: "nats://192.0.2.1"}}); found == nil || found.Error() != err.Error() {
		t.Errorf("Check gives %v, and a start %v", found, err)
	}
}
