// The program's side of programs.py: a request and its answer are each a line of JSON.
const readline = require("node:readline");

exports.answer = async (handlers) => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...rest] = JSON.parse(line);
    console.log(JSON.stringify((await handlers[name](...rest)) ?? null));
  }
  process.exit();
};
