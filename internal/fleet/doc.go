// Package fleet runs the slice timers of many UPF hosts on NATS JetStream.
//
// An Agent on each host publishes its sessions' changes, split by the hash of
// the SUPI into partitions. A Coordinator runs one engine.Engine for each
// partition that it owns, and shows it all hosts as if they were one.
//
// Two rules make that safe, and neither depends on a timeout or a shared clock:
//
//   - A partition's state is a stream of commits, each accepted only if it
//     follows its writer's last one. Whoever wrote last is the owner, and nothing
//     is answered or acted on before a commit has shown that (journal.go).
//   - A deregistration waits until every host has answered a roll call made
//     after its deadline, and all that the host had published by then has been
//     applied (rollcall.go).
//
// The registry, the heartbeats and the cursors are streams with one message for
// each subject, and not key-value buckets: those have names and subjects of their
// own, outside the prefix that the fleet's permissions cover.
package fleet
