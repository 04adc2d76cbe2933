-- For wrk: sends each line's "path token" or "path token proof" in turn.
-- With "once", it stops before any is repeated.
local requests, sent, answered, last = {}, 0, 0, math.huge
wrong = 0
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  for line in io.lines(arguments[1]) do
    local path, token, proof = line:match("(%S+) (%S+) ?(%S*)")
    local headers = proof == "" and { Authorization = "Bearer " .. token } or { Authorization = "DPoP " .. token, DPoP = proof }
    table.insert(requests, wrk.format("GET", path, headers))
  end
  if arguments[2] == "once" then
    last = #requests - 128 -- each of the 64 connections has a request under way
  end
end

function request()
  sent = sent + 1
  return requests[(sent - 1) % #requests + 1]
end

function response(status)
  answered = answered + 1
  if status ~= 200 then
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
