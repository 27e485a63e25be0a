package gateway

import (
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	storeUp = prometheus.NewDesc("caddy_gatehouse_store_up",
		"1 while the gateway can decide requests, and 0 while it cannot use its store.", nil, nil)
	keyTimeLeft = prometheus.NewDesc("caddy_gatehouse_key_time_left_seconds",
		"Time until an API key that is in use expires, for the 100 that expire first.", []string{"token_id", "key_name"}, nil)
)

// A Collector has the metrics that are read from a gateway when they are scraped.
type Collector struct {
	// Gateway returns nil until the gateway has started.
	Gateway func() *Gateway

	mu     sync.Mutex
	keys   []expiringKey
	readAt time.Time
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(descriptions chan<- *prometheus.Desc) {
	descriptions <- storeUp
	descriptions <- keyTimeLeft
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(samples chan<- prometheus.Metric) {
	g := c.Gateway()
	if g == nil {
		samples <- prometheus.MustNewConstMetric(storeUp, prometheus.GaugeValue, 0)
		return
	}
	up := 0.0
	if g.Store.Watching() == nil {
		up = 1
	}
	samples <- prometheus.MustNewConstMetric(storeUp, prometheus.GaugeValue, up)

	for _, key := range c.currentKeys(g) {
		left := max(key.ends.Sub(g.Now()), 0)
		sample, err := prometheus.NewConstMetric(keyTimeLeft, prometheus.GaugeValue, left.Seconds(), key.id.String(), key.name)
		if err == nil { // it fails for a name that is not UTF-8
			samples <- sample
		}
	}
}

// currentKeys reads the store at most once in upkeepInterval, however often it is
// scraped. While the store is down it returns the last answer, so that alerts go on.
func (c *Collector) currentKeys(g *Gateway) []expiringKey {
	c.mu.Lock()
	defer c.mu.Unlock()
	if g.Now().Sub(c.readAt) < upkeepInterval || g.Store.Watching() != nil {
		return c.keys
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	if keys, err := g.expiringKeys(ctx); err == nil {
		c.keys = keys[:min(len(keys), maxExpiringKeys)]
	}
	c.readAt = g.Now()
	return c.keys
}
