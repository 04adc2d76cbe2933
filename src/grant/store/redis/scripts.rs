//! The Lua that runs inside Redis, where each script is atomic. docs/store.md has the layout.

use std::sync::LazyLock;

use redis::Script;

/// Every script gets the revocations' hash, their stream and their ends as its first keys, and the
/// format version and a random tag as its first arguments.
const GUARD: &str = "
    local format = redis.call('HGET', KEYS[1], 'format')
    if format and format ~= ARGV[1] then return redis.error_reply('FORMAT ' .. format) end
";

/// A stream that outlived its hash would hide the loss from the replicas, so it goes too.
const INITIALISE: &str = "
    if not format then
        redis.call('DEL', KEYS[2])
        redis.call('HSET', KEYS[1], 'format', ARGV[1])
    end
";

/// A `volatile-*` policy evicts any key with an expiry, however distant. An ACL that was written for
/// the first release may bar `PERSIST`.
const KEEP_FOR_GOOD: &str = "
local function keep_for_good(key) redis.pcall('PERSIST', key) end
";

/// A replica may be cut off from its master, so what it holds says nothing of what is revoked. An
/// ACL may bar `INFO`; a write that changes nothing then shows a replica by its refusal.
const MASTER_ONLY: &str = "
local info = redis.pcall('INFO', 'replication')
local write = redis.pcall('ZREM', KEYS[3], '')
if type(info) == 'string' and string.find(info, 'role:slave', 1, true)
  or type(write) == 'table' and string.find(write.err or '', 'READONLY', 1, true) then
  return redis.error_reply('REPLICA it is a replica, and only a master counts as current')
end
if type(write) == 'table' and string.find(write.err or '', 'cluster is down', 1, true) then
  return redis.error_reply('CLUSTERDOWN it is cut off from its cluster')
end
";

fn script(parts: &[&str]) -> Script {
    Script::new(&[&[GUARD], parts].concat().concat())
}

/// Then: the stream's length, the end that means never, and each mark with its two times.
/// Gives how many revocations were widened.
pub static APPEND: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        MASTER_ONLY,
        INITIALISE,
        "
local entry = {'tag', ARGV[2]}
    for i = 5, #ARGV, 3 do
        local mark, issued, keep = ARGV[i], tonumber(ARGV[i + 1]), tonumber(ARGV[i + 2])
        local old = redis.call('HGET', KEYS[1], mark)
        local old_issued, old_keep = string.match(old or '', '^(%d+) (%d+)$')
        if old_issued then
            issued, keep = math.max(issued, tonumber(old_issued)), math.max(keep, tonumber(old_keep))
        end
        local new = string.format('%.0f %.0f', issued, keep)
        if new ~= old then
            redis.call('HSET', KEYS[1], mark, new)
            if keep < tonumber(ARGV[4]) then redis.call('ZADD', KEYS[3], keep, mark)
            else redis.call('ZREM', KEYS[3], mark) end
            table.insert(entry, mark)
            table.insert(entry, new)
        end
    end
    if #entry > 2 then redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[3], '*', unpack(entry)) end
    return #entry / 2 - 1",
    ])
});

/// Gives the stream's last entry, which it makes if there is none.
pub static TAIL: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        MASTER_ONLY,
        INITIALISE,
        "
if redis.call('XLEN', KEYS[2]) == 0 then redis.call('XADD', KEYS[2], '*', 'tag', ARGV[2]) end
    return redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)",
    ])
});

/// Then: an entry's id. Gives that entry and some of those after it.
pub static FROM: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        MASTER_ONLY,
        "
if not format then return {} end
    return redis.call('XRANGE', KEYS[2], ARGV[3], '+', 'COUNT', 100)",
    ])
});

/// Gives whether a gateway has used this prefix.
pub static EXISTS: LazyLock<Script> = LazyLock::new(|| script(&["return format and 1 or 0"]));

/// Further keys: those that must never be evicted.
pub static PERSIST: LazyLock<Script> = LazyLock::new(|| {
    script(&[KEEP_FOR_GOOD, "for i = 4, #KEYS do keep_for_good(KEYS[i]) end return 1"])
});

/// Then: a cursor.
pub static SCAN: LazyLock<Script> = LazyLock::new(|| {
    script(&[MASTER_ONLY, "return redis.call('HSCAN', KEYS[1], ARGV[3], 'COUNT', 5000)"])
});

/// Then: the time. Gives how many it dropped.
pub static SWEEP: LazyLock<Script> = LazyLock::new(|| {
    script(&["
    local ended = redis.call('ZRANGEBYSCORE', KEYS[3], '-inf', '(' .. ARGV[3], 'LIMIT', 0, 1000)
    if #ended > 0 then
        redis.call('HDEL', KEYS[1], unpack(ended))
        redis.call('ZREM', KEYS[3], unpack(ended))
    end
    return #ended"])
});

/// Further keys: the record, its kind's index, its owner's index. Then: the time, whether a version
/// is expected, that version, and the record's id, owner, version, end and sealed value, and the
/// end that means never.
pub static PUT: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        INITIALISE,
        KEEP_FOR_GOOD,
        "
local function expire(key, at)
  if tonumber(at) < tonumber(ARGV[11]) then redis.call('EXPIREAT', key, at) else keep_for_good(key) end
end
local stored = redis.call('HMGET', KEYS[4], 'version', 'expires_at')
    local version = stored[1] and tonumber(stored[2]) > tonumber(ARGV[3]) and stored[1] or ''
    if ARGV[4] == '1' and version ~= ARGV[5] then return 0 end
    redis.call('HSET', KEYS[4], 'id', ARGV[6], 'owner', ARGV[7], 'version', ARGV[8], 'expires_at', ARGV[9], 'sealed', ARGV[10])
    expire(KEYS[4], ARGV[9])
    for index = 5, 6 do
        redis.call('ZREMRANGEBYSCORE', KEYS[index], '-inf', ARGV[3])
        redis.call('ZADD', KEYS[index], ARGV[9], ARGV[6])
        expire(KEYS[index],  redis.call('ZRANGE', KEYS[index], -1, -1, 'WITHSCORES')[2])
    end
    return 1",
    ])
});

/// Further keys as for `PUT`. Then: the record's id.
pub static DELETE: LazyLock<Script> = LazyLock::new(|| {
    script(&["
    redis.call('ZREM', KEYS[5], ARGV[3])
    redis.call('ZREM', KEYS[6], ARGV[3])
    return redis.call('DEL', KEYS[4])"])
});

/// Further keys: records.
pub static GET: LazyLock<Script> = LazyLock::new(|| {
    script(&["
    local records = {}
    for i = 4, #KEYS do
        local record = redis.call('HMGET', KEYS[i], 'id', 'owner', 'version', 'expires_at', 'sealed')
        if record[1] then table.insert(records, record) end
    end
    return records"])
});

/// The replicas' clocks may differ, so counts go by this one, in microseconds. Each change gets a stamp
/// that is later than the last.
const RATE_CLOCK: &str = "
local whole_at, changed_at = KEYS[4], KEYS[5]
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local stamp = math.max(now, tonumber(redis.call('ZRANGE', changed_at, -1, -1, 'WITHSCORES')[2] or 0))
local function digits(number) return string.format('%.0f', number) end
";

/// Further keys: when each name's quota is whole again, and when that was changed. Then: the most names to
/// keep, and each name with its age and cost.
pub static ADD_USAGE: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        RATE_CLOCK,
        "
for i = 4, #ARGV, 3 do
  local name, age, cost = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  local start = math.max(tonumber(redis.call('ZSCORE', whole_at, name) or 0), now - age)
  stamp = stamp + 1
  redis.call('ZADD', whole_at, digits(start + cost), name)
  redis.call('ZADD', changed_at, digits(stamp), name)
end
local surplus = math.max(redis.call('ZCOUNT', whole_at, '-inf', digits(now)), redis.call('ZCARD', whole_at) - ARGV[3])
if surplus > 0 then
  local names = redis.call('ZRANGE', whole_at, 0, math.min(surplus, 1000) - 1)
  redis.call('ZREM', whole_at, unpack(names))
  redis.call('ZREM', changed_at, unpack(names))
end
local last = tonumber(redis.call('ZRANGE', whole_at, -1, -1, 'WITHSCORES')[2] or now)
for i = 4, 5 do redis.call('EXPIREAT', KEYS[i], digits(last / 1000000 + 1)) end
return 1",
    ])
});

/// Further keys as for `ADD_USAGE`. Then: a stamp, and how many to give. Gives the last stamp, the names
/// that were changed since, and what each owes. A stamp that lies ahead is from another server.
pub static CHANGED_DEBTS: LazyLock<Script> = LazyLock::new(|| {
    script(&[
        RATE_CLOCK,
        "
local cursor, names, debts = tonumber(ARGV[3]) <= stamp and tonumber(ARGV[3]) or 0, {}, {}
local changed = redis.call('ZRANGEBYSCORE', changed_at, '(' .. digits(cursor), '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[4])
for i = 1, #changed, 2 do
  cursor = tonumber(changed[i + 1])
  table.insert(names, changed[i])
  table.insert(debts, math.max(0, tonumber(redis.call('ZSCORE', whole_at, changed[i]) or 0) - now))
end
return {cursor, names, debts}",
    ])
});
