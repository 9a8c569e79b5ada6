//! Maps with an entry for each rule, which are most of the proxy's memory.

use indexmap::IndexMap;

/// Makes room for one more entry. A full map grows by an eighth, where left to itself it would double.
pub fn make_room<K, V, S>(map: &mut IndexMap<K, V, S>) {
    if map.len() == map.capacity() {
        map.reserve_exact(map.len() / 8 + 4);
    }
}
