package nf

import (
	"fmt"
	"net/url"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// The bytes of the NAS messages (TS 24.501 8.3.12 and 8.3.14), which have no
// procedure transaction identity, and of the NGAP one (TS 38.413 9.3.4.12).
const (
	sessionManagement   = 0x2e
	releaseRequest      = 0xd1
	releaseCommand      = 0xd3
	regularDeactivation = 36
	normalRelease       = 0x10
)

const boundary = "idlewheel"

type part struct {
	id, contentType string
	data            []byte
}

func nas(message ...byte) part { return part{"n1", "application/vnd.3gpp.5gnas", message} }

// related returns a multipart/related body. It is laid out by hand, since the
// cores' parsers want one spelling: the boundary first, and bare content ids.
func related(json string, parts ...part) Body {
	b := fmt.Appendf(nil, "--%s\r\nContent-Type: application/json\r\n\r\n%s\r\n", boundary, json)
	for _, p := range parts {
		b = fmt.Appendf(b, "--%s\r\nContent-Id: %s\r\nContent-Type: %s\r\n\r\n%s\r\n", boundary, p.id, p.contentType, p.data)
	}
	return Body{"multipart/related; boundary=" + boundary, fmt.Appendf(b, "--%s--\r\n", boundary)}
}

// ReleaseRequest returns the body of an Update SM Context that carries a UE's
// PDU Session Release Request.
func ReleaseRequest(id sbi.PDUSessionID) Body {
	return related(`{"n1SmMsg":{"contentId":"n1"}}`, nas(sessionManagement, byte(id), 0, releaseRequest))
}

// ReleaseCommand is an N1N2MessageTransfer (TS 29.518 5.2.2.3.1) that tells a UE
// that its session is released.
type ReleaseCommand struct {
	SUPI sbi.SUPI
	ID   sbi.PDUSessionID
	// N2 tells the gNB too.
	N2 bool
	// SkipIdle leaves an idle UE unpaged.
	SkipIdle bool
}

// To returns the request for an AMF.
func (c ReleaseCommand) To(amf Peer) Request {
	json := fmt.Sprintf(`{"pduSessionId":%d,"n1MessageContainer":{"n1MessageClass":"SM","n1MessageContent":{"contentId":"n1"}}`, c.ID)
	parts := []part{nas(sessionManagement, byte(c.ID), 0, releaseCommand, regularDeactivation)}
	if c.N2 {
		json += fmt.Sprintf(`,"n2InfoContainer":{"n2InformationClass":"SM","smInfo":{"pduSessionId":%d,`+
			`"n2InfoContent":{"ngapIeType":"PDU_RES_REL_CMD","ngapData":{"contentId":"n2"}}}}`, c.ID)
		parts = append(parts, part{"n2", "application/vnd.3gpp.ngap", []byte{normalRelease}})
	}
	if c.SkipIdle {
		json += `,"skipInd":true`
	}
	return Request{To: amf, Path: "/namf-comm/v1/ue-contexts/" + url.PathEscape(string(c.SUPI)) + "/n1-n2-messages", Body: related(json+"}", parts...)}
}
