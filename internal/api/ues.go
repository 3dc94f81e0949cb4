package api

import (
	"context"
	"net/http"
	"reflect"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// UEPath names a UE in a route. huma reads only exported embedded structs.
type UEPath struct {
	SUPI sbi.SUPI `path:"supi" maxLength:"256" example:"imsi-999700000000007"`
}

// SessionPath names a PDU session in a route.
type SessionPath struct {
	UEPath
	ID int `path:"pduSessionId" minimum:"0" maximum:"255"`
}

func (s *Server) mountUEs(timers engine.Slices) {
	const path = "/v1/ues/{supi}"
	answer(s, operation("putUE", http.MethodPut, path, "Replace what the AMF says of a UE, and read the result"),
		func(ctx context.Context, r *struct {
			UEPath
			Body slice.UE
		}) (slice.UEStatus, error) {
			return timers.PutUE(ctx, r.SUPI, r.Body)
		})
	answer(s, operation("getUE", http.MethodGet, path, "Read a UE's NSSAIs, validity times, timers and sessions"),
		func(ctx context.Context, r *UEPath) (slice.UEStatus, error) { return timers.UE(ctx, r.SUPI) })
	acknowledge(s, operation("deleteUE", http.MethodDelete, path, "Forget a UE, with its sessions, timers and revocations"),
		func(ctx context.Context, r *UEPath) error { return timers.DeleteUE(ctx, r.SUPI) })

	list := operation("listUEs", http.MethodGet, "/v1/ues", "List the UEs")
	list.Description = "A page may be short or empty and still have a next: follow it until it is absent."
	answer(s, list, func(ctx context.Context, r *struct {
		SNSSAI sliceParam `query:"snssai" doc:"Only the UEs that have to do with this slice"`
		Cursor uint64     `query:"cursor" doc:"The previous page's next"`
		Limit  int        `query:"limit" minimum:"1" maximum:"1000" default:"100"`
	}) (engine.UEPage, error) {
		return timers.UEs(ctx, engine.UEQuery{SNSSAI: r.SNSSAI.id, Cursor: r.Cursor, Limit: r.Limit})
	})

	batch := operation("syncUEs", http.MethodPost, "/v1/ues", "Replace many UEs and their sessions")
	batch.MaxBodyBytes = 2 << 20
	acknowledge(s, batch, func(ctx context.Context, r *syncRequest) error { return timers.Sync(ctx, r.Body) })

	const sessionPath = path + "/sessions/{pduSessionId}"
	put := operation("putSession", http.MethodPut, sessionPath, "Add or change a PDU session")
	put.Responses = map[string]*huma.Response{"default": {
		Description: "Error; 403 if the slice is not allowed",
		Content: map[string]*huma.MediaType{"application/problem+json": {
			Schema: s.api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[SliceProblem](), true, ""),
		}},
	}}
	acknowledge(s, put, func(ctx context.Context, r *putSessionRequest) error {
		return timers.PutSession(ctx, r.SUPI, sbi.PDUSessionID(r.ID), r.Body)
	})
	acknowledge(s, operation("deleteSession", http.MethodDelete, sessionPath, "End a PDU session"),
		func(ctx context.Context, r *struct {
			SessionPath
			Cause sbi.Cause `query:"cause" maxLength:"100" example:"REL_DUE_TO_SLICE_INACTIVITY" doc:"From TS 29.502"`
		}) error {
			return timers.DeleteSession(ctx, r.SUPI, sbi.PDUSessionID(r.ID), r.Cause)
		})
}

// SliceAuthRevocNotification is TS 29.526's. Either identity will do.
type SliceAuthRevocNotification struct {
	_         struct{} `additionalProperties:"true"` // an NSSAAF of a later release may send more
	NotifType string   `json:"notifType" enum:"SLICE_REVOCATION"`
	slice.Revocation
}

func (s *Server) mountRevocations(timers engine.Slices) {
	acknowledge(s, operation("revoke", http.MethodPost, "/v1/revocations", "Revoke a UE's authorisation for a slice"),
		func(ctx context.Context, r *revokeRequest) error {
			return timers.Revoke(ctx, r.Body.Revocation)
		})
	acknowledge(s, operation("authorize", http.MethodDelete, "/v1/ues/{supi}/revocations/{snssai}", "Authorise a revoked slice again"),
		func(ctx context.Context, r *struct {
			UEPath
			SNSSAI sliceParam `path:"snssai"`
		}) error {
			return timers.Authorize(ctx, r.SUPI, r.SNSSAI.id)
		})
}
