//go:build linux

package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
	"unsafe"
)

// The gateway gets one core. The load, the backend and Redis share the other.
const (
	gatewayCore = "0"
	loadCore    = "1"
	bothCores   = "0,1"
)

// A lab is a folder, the binary under test and the servers that are running.
type lab struct {
	dir, binary string
	servers     []*server
	seeds       map[int]seeded
	shared      seeded
	copies      []string
}

type server struct {
	*exec.Cmd
	address, admin, dir string
}

func newLab() *lab {
	output("scripts/install-packages", "wrk", "nginx-light", "redis-server", "util-linux")
	return &lab{dir: get(os.MkdirTemp("", "gatehouse-bench-")), seeds: map[int]seeded{}}
}

func (l *lab) build() {
	if *binary != "" {
		l.binary = get(filepath.Abs(*binary))
		return
	}
	log.Println("building")
	l.binary = filepath.Join(l.dir, "caddy")
	output("go", "build", "-o", l.binary, "./cmd/caddy")
}

func (l *lab) close() {
	l.stopServersAfter(0)
	must(os.RemoveAll(l.dir))
}

// stopServersAfter stops all but so many of the first servers.
func (l *lab) stopServersAfter(kept int) {
	for _, s := range l.servers[kept:] {
		s.stop()
	}
	l.servers = l.servers[:kept]
}

func (s *server) logPath() string { return filepath.Join(s.dir, "log") }

func (s *server) stop() {
	if s.ProcessState == nil {
		_ = s.Process.Kill() // it may have ended
		_ = s.Wait()
	}
}

func output(program string, args ...string) string {
	text, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		panic(fmt.Errorf("%s: %w\n%s", program, err, text))
	}
	return string(text)
}

// newServer holds both ports while it picks them. Caddy would share one port between
// its site and its admin API without complaint.
func (l *lab) newServer() *server {
	site := get(net.Listen("tcp", "127.0.0.1:0"))
	admin := get(net.Listen("tcp", "127.0.0.1:0"))
	defer site.Close()
	defer admin.Close()
	return &server{address: site.Addr().String(), admin: admin.Addr().String(), dir: get(os.MkdirTemp(l.dir, ""))}
}

func (l *lab) file(content string) string {
	file := get(os.CreateTemp(l.dir, ""))
	get(file.WriteString(content))
	must(file.Close())
	return file.Name()
}

// start returns once the server listens.
func (l *lab) start(s *server, cores string, env []string, command ...string) *server {
	logFile := get(os.Create(s.logPath()))
	defer logFile.Close()
	s.Cmd = exec.Command("taskset", append([]string{"-c", cores}, command...)...)
	s.Dir = s.dir
	s.Stdout = logFile
	s.Stderr = logFile
	s.Env = append([]string{"PATH=/usr/sbin:" + os.Getenv("PATH"), "HOME=" + s.dir, "CADDY_ADMIN=" + s.admin}, env...)
	s.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(s.Start())
	l.servers = append(l.servers, s)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		if conn, err := net.Dial("tcp", s.address); err == nil {
			must(conn.Close())
			return s
		}
	}
	panic(fmt.Sprintf("%v did not start:\n%s", command, get(os.ReadFile(logFile.Name()))))
}

func caddyfile(s *server, global, site string) string {
	_, port, _ := strings.Cut(s.address, ":")
	return fmt.Sprintf("{\ndefault_bind 127.0.0.1\n%s\n}\nhttp://:%s {\n%s\n}\n", global, port, site)
}

// caddy starts a gateway with the given global options and site.
func (l *lab) caddy(cores, global, site string, env ...string) *server {
	return l.run(l.binary, cores, global, site, env...)
}

func (l *lab) run(binary, cores, global, site string, env ...string) *server {
	s := l.newServer()
	return l.start(s, cores, env, binary, "run", "--adapter", "caddyfile", "--config", l.file(caddyfile(s, global, site)))
}

// serve starts a gateway as it is shipped.
func (l *lab) serve(cores, store string, backend *server) *server {
	s := l.newServer()
	must(os.Mkdir(filepath.Join(s.dir, "gatehouse"), 0o700))
	must(os.Symlink(store, filepath.Join(s.dir, "gatehouse", "gatehouse.db")))
	return l.start(s, cores, nil, l.binary, "gatehouse", "serve", "--from", s.address, "--to", backend.address, "--data", s.dir)
}

func (l *lab) nginx(cores, upstreams, locations string) *server {
	s := l.newServer()
	config := fmt.Sprintf(`daemon off; master_process off; pid nginx.pid; events { worker_connections 4096; }
		http { access_log off; keepalive_requests 1000000000; %s
			client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
			server { listen %s; %s } }`, upstreams, s.address, locations)
	return l.start(s, cores, nil, "nginx", "-p", s.dir, "-e", "stderr", "-c", l.file(config))
}

func (l *lab) backend(cores string) *server {
	return l.nginx(cores, "", `location / { default_type application/json; return 200 '{"success":true,"errorCode":0,"errorText":null,"responseObject":{}}'; }`)
}

func (l *lab) redis() *server {
	s := l.newServer()
	_, port, _ := strings.Cut(s.address, ":")
	return l.start(s, loadCore, nil, "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "")
}

// call makes one request, with a token if there is one, and insists on success.
func call(method, address, path, token, form string) *http.Response {
	request := get(http.NewRequest(method, "http://"+address+path, strings.NewReader(form)))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if token != "" {
		request.Header.Set("Authorization", "bearer "+token)
	}
	return do(http.DefaultClient, request)
}

func do(client *http.Client, request *http.Request) *http.Response {
	response := get(client.Do(request))
	if response.StatusCode != http.StatusOK {
		panic(fmt.Sprintf("%s %s: %s\n%s", request.Method, request.URL.Path, response.Status, get(io.ReadAll(response.Body))))
	}
	return response
}

// send is do for a reply whose body does not matter.
func send(client *http.Client, request *http.Request) {
	response := do(client, request)
	defer response.Body.Close()
	get(io.Copy(io.Discard, response.Body))
}

func fetch(method, address, path, token, form string) string {
	response := call(method, address, path, token, form)
	defer response.Body.Close()
	return string(get(io.ReadAll(response.Body)))
}

// numberAfter reads the number that follows a label in a text.
func numberAfter(text, label string) (n float64) {
	_, rest, _ := strings.Cut(text, label)
	get(fmt.Sscan(rest, &n))
	return n
}

// heap returns the MiB of Go heap that are in use after a collection.
func (s *server) heap() float64 {
	return numberAfter(fetch(http.MethodGet, s.admin, "/debug/pprof/heap?gc=1&debug=1", "", ""), "# HeapInuse =") / (1 << 20)
}

// peakMemory returns the most MiB that the process has had resident.
func (s *server) peakMemory() float64 {
	return numberAfter(string(get(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Process.Pid)))), "VmHWM:") / 1024
}

// cpuSeconds adds up the time that the processes have run, in user and kernel mode. It reads
// their CPU clocks, since /proc counts in hundredths of a second. A nil server has none.
func cpuSeconds(servers ...*server) (total float64) {
	for _, s := range servers {
		if s == nil {
			continue
		}
		var t syscall.Timespec
		clock := ^s.Process.Pid<<3 | 2 // as clock_getcpuclockid(3) makes it
		if _, _, errno := syscall.Syscall(syscall.SYS_CLOCK_GETTIME, uintptr(clock), uintptr(unsafe.Pointer(&t)), 0); errno != 0 {
			panic(fmt.Errorf("reading the CPU time of %v: %w", s.Args, errno))
		}
		total += time.Duration(t.Nano()).Seconds()
	}
	return total
}
