-- For wrk: sends each line's "path token", or its path and headers with tabs between them, in turn.
-- With "once", it stops before any is repeated. With "refused", every answer must be a 401 or 403.
local requests, sent, answered, last = {}, 0, 0, math.huge
local right = { [200] = true }
wrong = 0
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, token = line:match("(%S+) ?(%S*)")
    local headers = token == "" and {} or { Authorization = "Bearer " .. token }
    for name, value in line:gmatch("\t([^:]+): ([^\t]+)") do
      headers[name] = value
    end
    table.insert(requests, wrk.format("GET", path, headers))
  end
  if arguments[2] == "refused" then
    right = { [401] = true, [403] = true }
  elseif arguments[2] == "once" then
    last = #requests - 128 -- each of the 64 connections has a request under way
  end
end

function request()
  sent = sent + 1
  return requests[(sent - 1) % #requests + 1]
end

function response(status)
  answered = answered + 1
  if not right[status] then
    wrong = wrong + 1
  end
  if answered == last then
    wrk.thread:stop()
    -- Or wrk would sleep out its duration. It ignores the signal until os.execute has returned.
    os.execute("(sleep 0.1; kill -INT $PPID) &")
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  print(string.format('{"requests": %d, "failed": %d, "p99": %d}', summary.requests, failed, latency:percentile(99)))
end
