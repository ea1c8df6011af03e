package family

import "testing"

func TestDescends(t *testing.T) {
	const ancestor = 10
	for thread, want := range map[int]bool{10: true, 11: true, 20: true, 31: true, 40: true, 50: false, 1: false, 99: false, 0: false} {
		// 11 and 31 are threads. The parent of 40 ends while it is being asked about.
		table := map[int][2]int{1: {1, 0}, 10: {10, 1}, 11: {10, 1}, 20: {20, 10}, 31: {30, 20}, 40: {40, 41}, 50: {50, 1}}
		got := descends(thread, ancestor, func(id int) (int, int) {
			if id == 41 {
				table[40] = [2]int{40, ancestor}
			}
			return table[id][0], table[id][1]
		})
		if got != want {
			t.Errorf("thread %d: got %v", thread, got)
		}
	}
}
