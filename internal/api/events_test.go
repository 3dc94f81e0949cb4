package api_test

import (
	"encoding/json"
	"errors"
	"iter"
	"log/slog"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/store"
)

// serveEvents returns a client, and a function that commits one event of each type.
func serveEvents(t *testing.T, retention config.Events) (*api.Client, func(...event.Type)) {
	conf := config.Default()
	conf.StateDir = t.TempDir()
	log, err := store.Open(conf.StateDir, store.Options{Retention: retention, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	server, client := api.NewServer(api.Options{Config: conf}), api.NewClient(conf.StateDir)
	api.MountEvents(server, log)
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		client.Close()
		if err := errors.Join(server.Close(), log.Close()); err != nil {
			t.Error(err)
		}
	})
	return client, func(types ...event.Type) {
		var b store.Batch
		for _, kind := range types {
			b.Emit(&event.Event{Time: time.Now(), Type: kind})
		}
		if err := log.Commit(t.Context(), &b); err != nil {
			t.Error(err)
		}
	}
}

func eventIDs(lines iter.Seq2[[]byte, error], each func(event.ID) bool) (ids []event.ID, err error) {
	for line, err := range lines {
		var e event.Event
		if err == nil {
			err = json.Unmarshal(line, &e)
		}
		if err != nil {
			return ids, err
		}
		ids = append(ids, e.ID)
		if each != nil && !each(e.ID) {
			break
		}
	}
	return ids, nil
}

func TestEventStreamResumesFiltersAndFollows(t *testing.T) {
	client, emit := serveEvents(t, config.Default().Events)
	emit(event.SessionEstablished, event.SessionIdle, event.SessionReleased)
	for _, c := range []struct {
		query api.EventQuery
		want  []event.ID
	}{
		{api.EventQuery{}, []event.ID{1, 2, 3}},
		{api.EventQuery{After: 2}, []event.ID{3}},
		{api.EventQuery{After: 3}, nil},
		{api.EventQuery{Types: []event.Type{event.SessionEstablished, event.SessionIdle}}, []event.ID{1, 2}},
	} {
		if got, err := eventIDs(client.Events(t.Context(), c.query), nil); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%+v gives %v, %v", c.query, got, err)
		}
	}
	got, err := eventIDs(client.Events(t.Context(), api.EventQuery{After: 2, Follow: true}), func(id event.ID) bool {
		emit(event.SessionIdle)
		return id < 5
	})
	if err != nil || !slices.Equal(got, []event.ID{3, 4, 5}) {
		t.Errorf("following gives %v, %v", got, err)
	}
}

func TestEventReaderWhoIsTooLateGets410(t *testing.T) {
	client, emit := serveEvents(t, config.Events{Retention: time.Hour, MaxSize: 1})
	emit(event.SessionIdle, event.SessionIdle)
	emit(event.SessionIdle)
	for _, after := range []event.ID{1, 99} {
		_, err := eventIDs(client.Events(t.Context(), api.EventQuery{After: after}), nil)
		if p, ok := errors.AsType[*api.Problem](err); !ok || p.Status != http.StatusGone || p.Errors[0].Value != 2.0 {
			t.Errorf("a reader after %d gets %v", after, err)
		}
	}
	if got, err := eventIDs(client.Events(t.Context(), api.EventQuery{}), nil); err != nil || !slices.Equal(got, []event.ID{3}) {
		t.Errorf("a new reader gets %v, %v", got, err)
	}
}
