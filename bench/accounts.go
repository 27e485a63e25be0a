//go:build linux

package main

import (
	"fmt"
	"log"
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore/redis"
)

// The part "accounts" compares what an administrator's work costs in a large store and in
// a small one. Its deployments come in pairs, the large one first.

const (
	fewRecords, manyRecords = 2_000, 200_000
	// adminRounds is also the number of files that a store's accounts are imported from.
	adminRounds = 4
	// changesPerRound makes the work large beside what idle gateways use meanwhile.
	changesPerRound = 100
)

var pairNames = []string{"bolt", "Redis"}

func (l *lab) accounts() []figure {
	provider := l.newIDProvider()
	sizes := []int{manyRecords, fewRecords, manyRecords, fewRecords}
	deployments := []*deployment{
		l.deploy(l.newStorePath(), nil, provider.block), l.deploy(l.newStorePath(), nil, provider.block),
		l.deploy("", l.redis(), provider.block), l.deploy("", l.redis(), provider.block),
	}
	figures := importCost(deployments, sizes)
	figures = append(figures, changeCost("One account added, changed, disabled or imported", deployments, changeAccount)...)
	figures = append(figures, changeCost("One sign-in that makes a new pin", deployments, func(d *deployment, n int) {
		fetch(http.MethodPost, d.gateway.address, "/api/externalToken", provider.idToken(email(n)), "grant_type=client_credentials")
	})...)
	for _, d := range deployments {
		if !strings.Contains(d.admin(http.MethodGet, "accounts/technician0", ""), `"pins"`) {
			panic("the sign-ins made no pins")
		}
	}
	l.stopServersAfter(0)
	return append(figures, l.smallAccountCost()...)
}

// importCost fills each store with its number of accounts, and compares the cost of a row.
func importCost(deployments []*deployment, sizes []int) []figure {
	log.Println("importing")
	var rounds [][]float64
	for round := range adminRounds {
		used := settledCPU(deployments, func(i int) {
			var file strings.Builder
			file.WriteString("name,email,roles\n")
			rows := sizes[i] / adminRounds
			for n := round * rows; n < (round+1)*rows; n++ {
				fmt.Fprintf(&file, "technician%d,%s,helpdesk\n", n, email(n))
			}
			deployments[i].admin(http.MethodPost, "import", file.String())
		})
		for i := range used {
			used[i] /= float64(sizes[i] / adminRounds)
		}
		rounds = append(rounds, used)
	}
	return costFigures(fmt.Sprintf("One imported row, in files of %s / %s", commas(manyRecords/adminRounds), commas(fewRecords/adminRounds)), rounds)
}

// changeAccount takes a new account through four changes, one for each call.
func changeAccount(d *deployment, n int) {
	name := fmt.Sprint("newcomer", n/4)
	switch n % 4 {
	case 0:
		d.admin(http.MethodPost, "accounts", fmt.Sprintf(`{"name":%q,"email":"%[1]s@example.com"}`, name))
	case 1:
		d.admin(http.MethodPatch, "accounts/"+name, `{"roles":["helpdesk"]}`)
	case 2:
		d.admin(http.MethodPost, "import", "name,roles\n"+name+",admin\n")
	case 3:
		d.admin(http.MethodPatch, "accounts/"+name, `{"disabled":true}`)
	}
}

func changeCost(name string, deployments []*deployment, change func(d *deployment, n int)) []figure {
	log.Println(name)
	var rounds [][]float64
	for round := range adminRounds - 1 {
		used := settledCPU(deployments, func(i int) {
			for n := range changesPerRound {
				change(deployments[i], round*changesPerRound+n)
			}
		})
		for i := range used {
			used[i] /= changesPerRound
		}
		rounds = append(rounds, used)
	}
	return costFigures(fmt.Sprintf("%s, at %s / %s accounts", name, commas(manyRecords), commas(fewRecords)), rounds)
}

// smallAccountCost lists the tokens of an account with one API key, and then disables it.
func (l *lab) smallAccountCost() []figure {
	onRedis := func(tokens int) *deployment {
		server := l.redis()
		seed(get(redis.Open(redis.Config{URLs: []string{"redis://" + server.address}})), plan{count: tokens})
		return l.deploy("", server, "")
	}
	deployments := []*deployment{
		l.deploy(l.seedBolt(plan{count: manyRecords}).path, nil, ""), l.deploy(l.seedBolt(plan{count: fewRecords}).path, nil, ""),
		onRedis(manyRecords), onRedis(fewRecords),
	}
	awaitIdle(deployments)

	const repeats = 20
	var rounds [][]float64
	for round := range adminRounds {
		used := make([]float64, len(deployments))
		for n := range repeats {
			for i, d := range deployments {
				used[i] += listAndDisable(d, fmt.Sprint("job", round*repeats+n)) / repeats
			}
		}
		rounds = append(rounds, used)
	}
	return costFigures(fmt.Sprintf("Listing and disabling an account with one key, among %s / %s tokens", commas(manyRecords), commas(fewRecords)), rounds)
}

// listAndDisable returns the CPU seconds of those two calls, for a new account.
func listAndDisable(d *deployment, name string) float64 {
	d.admin(http.MethodPost, "accounts", fmt.Sprintf(`{"name":%q,"type":"application"}`, name))
	d.admin(http.MethodPost, "tokens", fmt.Sprintf(`{"account":%q,"name":"nightly","lifetime":"24h"}`, name))
	before := d.cpuSeconds()
	listed := d.admin(http.MethodGet, "tokens?account="+name, "")
	disabled := d.admin(http.MethodPatch, "accounts/"+name, `{"disabled":true}`)
	used := d.cpuSeconds() - before
	if !strings.Contains(listed, "nightly") || !strings.Contains(disabled, "nightly") {
		panic("the key was not listed, or not named as ended:\n" + listed + "\n" + disabled)
	}
	return used
}

// costFigures takes each round's CPU seconds by deployment, and compares each pair.
func costFigures(name string, rounds [][]float64) (figures []figure) {
	for pair, store := range pairNames {
		var large, small, ratios []float64
		for _, used := range rounds {
			large, small = append(large, used[2*pair]), append(small, used[2*pair+1])
			ratios = append(ratios, used[2*pair]/used[2*pair+1])
		}
		result := fmt.Sprintf("%s; %.3f ms against %.3f ms", minToMax(ratios), 1000*quantile(large, 0.5), 1000*quantile(small, 0.5))
		figures = append(figures, figure{name + ", on " + store, result})
	}
	return figures
}
