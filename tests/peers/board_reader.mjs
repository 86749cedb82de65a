// An app on Express that says which boards it read: board_reader.mjs PORT.
import { createRequire } from "node:module";

const require = createRequire(new URL("../../target/tools/node/", import.meta.url));
const express = require("express");

const app = express().set("query parser", "extended").set("env", "test");
app.use(express.json(), express.urlencoded({ extended: true }));
app.use((request, response) => {
  // Assigning is how many apps merge, and it lets __proto__ through.
  const sources = [request.query, Object.assign({}, request.body)];
  response.json({
    board_id: sources.map((source) => source.board_id),
    card: sources.map((source) => source.card?.board_id),
    ids: sources.map((source) => source.ids),
  });
});
app.listen(Number(process.argv[2]), "127.0.0.1");
