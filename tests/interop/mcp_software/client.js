// Uses the server in an mcp.json through the official TypeScript SDK. It prints the tools' names, and then
// answers each line [name, arguments] with a line [isError, text].
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";

const [entry] = Object.values(JSON.parse(readFileSync(process.argv[2], "utf8")).mcpServers);
const client = new Client({ name: "test", version: "1" });
await client.connect(new StdioClientTransport(entry));
console.log(JSON.stringify((await client.listTools()).tools.map((tool) => tool.name)));
for await (const line of createInterface({ input: process.stdin })) {
  const [name, given] = JSON.parse(line);
  const result = await client.callTool({ name, arguments: given });
  console.log(JSON.stringify([result.isError === true, result.content.map((each) => each.text).join("")]));
}
await client.close();
