# idlewheel's configuration. Each key is described in
# /usr/share/doc/idlewheel/docs/configuration.md.
#
# "systemctl reload idlewheel" applies timers, rules, slices and webhooks. The
# rest needs "systemctl restart idlewheel", which loses no timer. Before that, run
# "idlewheel check --config /etc/idlewheel/idlewheel.yaml".
# Durations are seconds, or have a unit: 600, 600s, 10m.

# Give events, but send no report and no release. Watch "idlewheel status" and
# "idlewheel events --follow" for a while, then set this to false and restart.
dryRun: true

# The inactivity timer of a session that gets none from its SMF, its slice or a
# rule. To choose one: idlewheel replay CAPTURE --html report.html
timeout: 10m

# The first rule that matches a session gives its timer.
#rules:
#  - supi: [imsi-999700000000007, imsi-9997001*]
#    timeout: off
#  - dnn: meters
#    timeout: 2h
#  - snssai: {sst: 1, sd: 000002}
#    ueRange: 10.45.0.0/16
#    timeout: off

# DNNs and Network Instances that only the SMF's own timer applies to.
#exempt: [ims, sos]

# Open5GS and free5GC do not act on an inactivity report. This releases idle
# sessions through the core's own interfaces: see releases.md.
#release:
#  core: open5gs
#  nrf: http://127.0.0.10:7777

# Open5GS writes the bytes of an SD in reverse on N4. Its release section implies this.
#swapSD: true

# SD-Core and OAI name no slice on N4. These rules give one. free5GC needs them
# only without its release section.
#sliceRules:
#  - networkInstance: internet
#    slice: 1-010203

# Slice timers: see slices.md.
#slices:
#  - snssai: 1-000001
#    onDemand: true
#    sessInactTimer: 10m
#    deregInactTimer: 1h

# The interfaces to watch. By default all, also those that come later.
#interfaces: [eth0, lo]

# Behind NAT: the N3 address that N4 announces, and the one on this host.
#aliases:
#  203.0.113.7: 192.0.2.7

# The most sessions to follow, and the room for N4 while idlewheel is stopped.
# A restart changes either in place, and keeps every session.
#maxSessions: 1_000_000
#ringSize: 16MiB

# Reports to each SMF: how many a second, the wait for a response, the resends.
#reports:
#  rate: 2000
#  t1: 3s
#  n1: 3

# Prometheus metrics and /readyz, and nothing else, on a TCP port.
#metrics:
#  listen: 127.0.0.1:9805

# The API is always on /var/lib/idlewheel/api.sock. This adds TCP, for an AMF.
# Files are found beside this one; let only root read those that hold a secret.
#api:
#  listen: 127.0.0.1:8806
#  tokenFile: api.token

# Receivers of events: see events.md.
#webhooks:
#  - url: https://oss.example.net/idlewheel
#    secretFile: webhook.secret
#    types: [session.idle, session.release-requested]

# In place of release, on another core: the SMFs and AMFs that may be called
# over Nsmf.
#nsmf:
#  hosts: [smf.example.net:7777, amf.example.net:7777]

# Several UPF hosts that serve one slice: see fleet.md.
#nats:
#  url: nats://nats.example.net:4222
