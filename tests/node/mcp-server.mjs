// The official SDK's server, on both transports. Its one tool says who is calling.
import { once } from "node:events";
import { createServer } from "node:http";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { decodeJwt } from "jose";

/** @type {Map<string, SSEServerTransport>} */
const streams = new Map();

/** @param {SSEServerTransport | StreamableHTTPServerTransport} transport */
function connect(transport) {
  const mcp = new McpServer({ name: "test", version: "1" });
  mcp.registerTool("whoami", {}, ({ requestInfo }) => {
    const { sub } = decodeJwt(requestInfo.headers.authorization.replace("Bearer ", ""));
    return { content: [{ type: "text", text: sub }] };
  });
  return mcp.connect(transport);
}

const server = createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://backend");
  if (pathname === "/messages") return streams.get(searchParams.get("sessionId")).handlePostMessage(request, response);
  if (pathname === "/sse") {
    const stream = new SSEServerTransport("/messages", response);
    streams.set(stream.sessionId, stream);
    return connect(stream);
  }
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  await connect(transport);
  return transport.handleRequest(request, response);
}).listen(0, "127.0.0.1");
await once(server, "listening");
console.log(JSON.stringify({ url: `http://127.0.0.1:${server.address().port}` }));
