// Usage: llm.js <gateway URL> <key>
// Calls the gateway with each SDK, and prints what the backend received or the SDK's error.
import { inspect } from "node:util";
import Anthropic from "@anthropic-ai/sdk";
import EarlierAnthropic from "anthropic-0.60";
import OpenAI, { AzureOpenAI } from "openai";

const [url, apiKey] = process.argv.slice(2);
const options = { apiKey };
const request = { model: "test", max_tokens: 1, messages: [{ role: "user", content: "Hello" }] };

const calls = {
  openai: () => new OpenAI({ ...options, baseURL: `${url}/v1` }).chat.completions.create(request),
  azure: () => new AzureOpenAI({ ...options, endpoint: url, apiVersion: "2024-10-21" }).chat.completions.create(request),
  anthropic: () => new Anthropic({ ...options, baseURL: url }).messages.create(request),
  anthropic060: () => new EarlierAnthropic({ ...options, baseURL: url }).messages.create(request),
};

const results = {};
for (const [name, call] of Object.entries(calls)) {
  try {
    const response = await call().asResponse();
    results[name] = { seen: await response.json() };
  } catch (error) {
    results[name] = { error: error.cause ? inspect(error) : error.message };
  }
}
console.log(JSON.stringify(results));
