// Usage: node mcp.js URL CLIENT_ID SECRET
// Signs in with each version of the MCP SDK, calls the tool whoami, and prints the results.
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { ClientCredentialsProvider } from "@modelcontextprotocol/sdk/client/auth-extensions.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import * as version2 from "@modelcontextprotocol/client";

const [url, clientId, clientSecret] = process.argv.slice(2);
const version1 = { Client, ClientCredentialsProvider, StreamableHTTPClientTransport };

async function whoami(sdk, options) {
  const authProvider = new sdk.ClientCredentialsProvider({ clientId, clientSecret, ...options });
  const client = new sdk.Client({ name: "agent", version: "1" });
  try {
    await client.connect(new sdk.StreamableHTTPClientTransport(new URL(url), { authProvider }));
    const result = await client.callTool({ name: "whoami", arguments: {} });
    return JSON.parse(result.content[0].text).User;
  } catch (error) {
    return String(error);
  } finally {
    await client.close();
  }
}

console.warn = () => {}; // the SDKs warn that leaving out expectedIssuer is deprecated
const results = [];
for (const sdk of [version1, version2]) {
  results.push(await whoami(sdk, {}), await whoami(sdk, { expectedIssuer: url }));
}
console.log(JSON.stringify(results));
