package testbed

import (
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
)

// Ports lie below the range that the kernel picks from, so that no outgoing
// connection takes one before its server starts. Packages are tested at once, each
// in a process of its own, so a process hands out ports only from blocks that it
// has claimed, by listening on their first port until it ends.
const (
	firstPort = 10_000
	lastPort  = 32_000
	portBlock = 100
)

var ports = struct {
	sync.Mutex
	next   int
	claims []net.Listener
}{next: firstPort}

// Port returns a free loopback port that no other test is given.
func Port(t testing.TB) int {
	t.Helper()
	ports.Lock()
	defer ports.Unlock()
	for ports.next < lastPort {
		port := ports.next
		listener, err := net.Listen("tcp", Address(port))
		ports.next++
		startsBlock := port%portBlock == 0
		switch {
		case startsBlock && err == nil:
			ports.claims = append(ports.claims, listener)
		case startsBlock:
			ports.next = port + portBlock // another process has this block
		case err == nil && listener.Close() == nil:
			return port
		}
	}
	t.Fatal("found no free port")
	return 0
}

// Address returns the loopback address of a port.
func Address(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

// Listening reports whether something accepts connections at an address.
func Listening(address string) bool {
	conn, err := net.DialTimeout("tcp", address, time.Second)
	return err == nil && conn.Close() == nil
}

// Listeners returns how many IPv4 sockets listen on a port. Only Linux tells, so
// elsewhere it is zero.
func Listeners(port int) int {
	table, _ := os.ReadFile("/proc/net/tcp")
	// A row has the local address, the remote one and the state, where 0A is LISTEN.
	return strings.Count(string(table), fmt.Sprintf(":%04X 00000000:0000 0A ", port))
}
