package e2e

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi" //nolint:gosec // git's HTTP server is a CGI program
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// withAndWithoutURL runs a test under `accept basic` twice, since `url` changes the order of
// the challenges. The test gets a gateway in front of the upstream, and an API key of my-app.
func withAndWithoutURL(t *testing.T, upstream string, test func(t *testing.T, g *gateway, key string)) {
	for name, url := range map[string]string{"without url": "", "with url": "url https://api.example.com"} {
		t.Run(name, func(t *testing.T) {
			g := start(t, config{app: app + alice, site: "log\n" + block("gatehouse", "accept token basic", url) + "reverse_proxy " + upstream})
			test(t, g, g.createKey("my-app", "stock").Token)
		})
	}
}

// serveMyApp starts a backend that fails the test if it gets a credential, or any caller but my-app.
func serveMyApp(t *testing.T, handler http.Handler) (address string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Gatehouse-User") != "my-app" || r.Header.Get("Authorization") != "" {
			t.Errorf("the backend got %v", r.Header)
		}
		handler.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func (g *gateway) urlWith(userinfo, path string) string {
	return strings.Replace(g.url, "://", "://"+userinfo+"@", 1) + path
}

func TestStockGit(t *testing.T) {
	t.Parallel()
	server := newStockClient(t, "git")
	backend := serveMyApp(t, &cgi.Handler{
		Path: server.program, Args: []string{"http-backend"},
		Env: []string{"GIT_PROJECT_ROOT=" + server.dir, "GIT_HTTP_EXPORT_ALL=1", "REMOTE_USER=my-app"},
	})
	withAndWithoutURL(t, backend, func(t *testing.T, g *gateway, key string) {
		repository := fmt.Sprintf("/%d.git", g.port)
		server.succeeds("init", "--bare", "--initial-branch=main", server.dir+repository)
		git := newStockClient(t, "git", "GIT_TERMINAL_PROMPT=0", "GIT_CONFIG_NOSYSTEM=1")
		git.succeeds("init", "--initial-branch=main")
		git.succeeds("-c", "user.name=Test", "-c", "user.email=test@example.com", "commit", "--allow-empty", "-m", "The first commit")
		git.succeeds("push", g.urlWith("git:"+key, repository), "main")
		git.succeeds("clone", g.urlWith(key+":", repository), "copy")
		contains(t, git.succeeds("-C", "copy", "log"), "The first commit")
		contains(t, git.fails("ls-remote", g.urlWith("alice:a-password", repository)), "Authentication failed")
		g.signOut(key).is(200)
		git.fails("-C", "copy", "fetch")
	})
}

func TestStockSkopeo(t *testing.T) {
	t.Parallel()
	registry := newStockClient(t, "docker-registry")
	address := testbed.Address(testbed.Port(t))
	registry.start("serve", writeFile(t, filepath.Join(registry.dir, "config.yml"),
		fmt.Sprintf("version: 0.1\nstorage: {filesystem: {rootdirectory: %s}}\nhttp: {addr: %q}\n", registry.dir, address)))
	testbed.Eventually(t, "the registry listens", func() bool { return testbed.Listening(address) })

	withAndWithoutURL(t, address, func(t *testing.T, g *gateway, key string) {
		skopeo := newStockClient(t, "skopeo")
		host := fmt.Sprint("localhost:", g.port)
		image := fmt.Sprintf("docker://%s/image%d:1", host, g.port)
		authFile := "--authfile=" + filepath.Join(skopeo.dir, "auth.json")
		var layer bytes.Buffer
		archive := tar.NewWriter(&layer)
		must(t, archive.WriteHeader(&tar.Header{Name: "empty", Mode: 0o600}))
		must(t, archive.Close())
		writeFile(t, filepath.Join(skopeo.dir, "layer.tar"), layer.String())

		skopeo.fails("login", "--tls-verify=false", authFile, "-u", "alice", "-p", alicePassword, host)
		skopeo.succeeds("login", "--tls-verify=false", authFile, "-u", "anybody", "-p", key, host)
		skopeo.succeeds("--insecure-policy", "copy", "--dest-tls-verify=false", authFile, "tarball:layer.tar", image)
		skopeo.succeeds("--insecure-policy", "copy", "--src-tls-verify=false", "--src-creds", "anybody:"+key, image, "dir:pulled")
		contains(t, readFile(t, filepath.Join(skopeo.dir, "pulled", "manifest.json")), "layers")
		skopeo.fails("inspect", "--tls-verify=false", "--no-creds", image)
	})
}

func TestStockPrometheus(t *testing.T) {
	t.Parallel()
	var byBasic, byBearer atomic.Bool
	backend := serveMyApp(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		map[string]*atomic.Bool{"/basic": &byBasic, "/bearer": &byBearer}[r.URL.Path].Store(true)
		_, _ = io.WriteString(w, "answer 42\n")
	}))
	g := start(t, config{app: app, site: block("gatehouse", "accept token basic") + "reverse_proxy " + backend})
	prometheus := newStockClient(t, "prometheus")
	writeFile(t, filepath.Join(prometheus.dir, "prometheus.yml"), fmt.Sprintf(`
global: {scrape_interval: 2s}
scrape_configs:
  - {job_name: basic, metrics_path: /basic, static_configs: [{targets: [%[1]q]}], basic_auth: {username: prometheus, password: %[2]q}}
  - {job_name: bearer, metrics_path: /bearer, static_configs: [{targets: [%[1]q]}], authorization: {credentials: %[2]q}}
`, testbed.Address(g.port), g.createKey("my-app", "stock").Token))
	prometheus.start("--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+testbed.Address(testbed.Port(t)))
	testbed.Eventually(t, "both jobs have scraped", func() bool { return byBasic.Load() && byBearer.Load() })
}

func TestStockWebDAVClients(t *testing.T) {
	t.Parallel()
	share := t.TempDir()
	backend := serveMyApp(t, &webdav.Handler{FileSystem: webdav.Dir(share), LockSystem: webdav.NewMemLS()})
	withAndWithoutURL(t, backend, func(t *testing.T, g *gateway, key string) {
		arrived := func(name string) {
			t.Helper()
			equal(t, readFile(t, filepath.Join(share, name)), "text")
			must(t, os.Remove(filepath.Join(share, name)))
		}
		cadaver := newStockClient(t, "cadaver")
		writeFile(t, filepath.Join(cadaver.dir, ".netrc"), "machine localhost login anybody password "+key+"\n")
		writeFile(t, filepath.Join(cadaver.dir, "by-cadaver"), "text")
		cadaver.stdin = "put by-cadaver\nquit\n"
		contains(t, cadaver.succeeds(g.url+"/"), "succeeded")
		arrived("by-cadaver")

		rclone := newStockClient(t, "rclone")
		obscured := strings.TrimSpace(rclone.succeeds("obscure", "--quiet", key))
		rclone.succeeds("copy", writeFile(t, filepath.Join(rclone.dir, "by-rclone"), "text"), ":webdav:",
			"--webdav-url="+g.url, "--webdav-user=anybody", "--webdav-pass="+obscured)
		arrived("by-rclone")
	})
}
