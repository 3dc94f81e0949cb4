# Read by scripts/package, which sets VERSION, ARCH and STAGE.
name: idlewheel
version: ${VERSION}
arch: ${ARCH}
section: net
priority: optional
maintainer: The idlewheel project
homepage: https://github.com/idlewheel/idlewheel
license: MIT
description: |
  releases the idle PDU sessions of an unmodified 5G core
  idlewheel follows N4 and notes each session's last packet with eBPF. It runs
  session and slice timers, reports idle sessions to the SMF over PFCP, and
  releases them on Open5GS and free5GC.
contents:
  - {src: "${STAGE}/idlewheel", dst: /usr/bin/idlewheel, expand: true}
  - {src: packaging/idlewheel.service, dst: /usr/lib/systemd/system/idlewheel.service}
  - {src: packaging/idlewheel.yaml, dst: /etc/idlewheel/idlewheel.yaml, type: config|noreplace}
  - {src: "${STAGE}/completions/idlewheel.bash", dst: /usr/share/bash-completion/completions/idlewheel, expand: true}
  - {src: "${STAGE}/completions/idlewheel.zsh", dst: /usr/share/zsh/vendor-completions/_idlewheel, expand: true}
  - {src: "${STAGE}/completions/idlewheel.fish", dst: /usr/share/fish/vendor_completions.d/idlewheel.fish, expand: true}
  - {src: "${STAGE}/man/*.1.gz", dst: /usr/share/man/man1/, expand: true}
  - {src: packaging/alerts.yaml, dst: /usr/share/idlewheel/alerts.yaml}
  - {src: packaging/dashboard.json, dst: /usr/share/idlewheel/dashboard.json}
  - {src: README.md, dst: /usr/share/doc/idlewheel/README.md}
  - {src: CHANGELOG.md, dst: /usr/share/doc/idlewheel/CHANGELOG.md}
  - {src: docs, dst: /usr/share/doc/idlewheel/docs, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/idlewheel/copyright}
umask: 0o022
scripts:
  postinstall: packaging/debian/postinst
  preremove: packaging/debian/prerm
  postremove: packaging/debian/postrm
