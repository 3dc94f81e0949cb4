# The image holds the static binary and the root certificates, and no shell.
# docs/containers.md says how to run it.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOARCH="$TARGETARCH" go build -trimpath \
	-ldflags "-s -w -X github.com/idlewheel/idlewheel/internal/version.release=$VERSION" \
	-o /idlewheel ./cmd/idlewheel

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /idlewheel /usr/bin/idlewheel
ENV PATH=/usr/bin
# The user is root because runtimes give added capabilities to no other.
ENTRYPOINT ["/usr/bin/idlewheel"]
CMD ["run", "--config", "/etc/idlewheel/idlewheel.yaml"]
