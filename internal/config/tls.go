package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// ClientTLS names the PEM files of an outgoing connection. All are optional.
type ClientTLS struct {
	// CAFile replaces the system's roots.
	CAFile   string
	CertFile string
	KeyFile  string
}

// Load reads the files. It returns nil if none is named.
func (c ClientTLS) Load() (*tls.Config, error) {
	if c == (ClientTLS{}) {
		return nil, nil
	}
	certs, err := loadKeyPair(c.CertFile, c.KeyFile)
	if err != nil {
		return nil, err
	}
	roots, err := loadPool(c.CAFile)
	if err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: certs, RootCAs: roots}, nil
}

// ServerTLS names the PEM files of a listener.
type ServerTLS struct {
	CertFile string
	KeyFile  string
	// ClientCAFile turns on mutual TLS: clients need a certificate that it signed.
	ClientCAFile string `yaml:"clientCaFile"`
}

// Load reads the files. It returns nil if none is named.
func (s ServerTLS) Load() (*tls.Config, error) {
	if s == (ServerTLS{}) {
		return nil, nil
	}
	certs, err := loadKeyPair(s.CertFile, s.KeyFile)
	if err != nil {
		return nil, err
	}
	if certs == nil {
		return nil, errors.New("clientCaFile needs the server's own certFile and keyFile")
	}
	clients, err := loadPool(s.ClientCAFile)
	if err != nil {
		return nil, err
	}
	conf := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: certs, ClientCAs: clients}
	if clients != nil {
		conf.ClientAuth = tls.RequireAndVerifyClientCert
	}
	return conf, nil
}

func loadKeyPair(certFile, keyFile string) ([]tls.Certificate, error) {
	switch {
	case certFile == "" && keyFile == "":
		return nil, nil
	case certFile == "" || keyFile == "":
		return nil, errors.New("certFile and keyFile go together: give both")
	}
	cert, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("load the certificate %s: %w", certFile, err)
	}
	return []tls.Certificate{cert}, nil
}

func loadPool(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("load the certificate authority: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return pool, nil
}
