package access

import "testing"

func TestWhichResourcesADirectiveTakes(t *testing.T) {
	const wiki, payroll, guid = "https://example.com/wiki", "https://example.com/payroll", "22223333-cccc-4444-dddd-5555eeee6666"
	listed := []string{wiki, payroll, "http://example.com/payroll", guid, "api://orders"}
	all := [5]bool{true, true, true, true, true}
	own := [5]bool{false, true, false, true, true}
	for _, c := range []struct {
		policy ResourcePolicy
		want   [5]bool
	}{
		{ResourcePolicy{}, all},
		{ResourcePolicy{URL: "https://example.com/unlisted"}, all},
		{ResourcePolicy{URL: payroll}, own},
		{ResourcePolicy{URL: "https://EXAMPLE.com:443/payroll/"}, own},
		{ResourcePolicy{URL: payroll, Named: []string{wiki}}, [5]bool{true}},
	} {
		for at, resource := range listed {
			if c.policy.Takes(resource, listed) != c.want[at] {
				t.Errorf("%+v and %s: want %t", c.policy, resource, c.want[at])
			}
		}
	}
}
