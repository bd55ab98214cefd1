// The search reads a leading dash as "without this word". Ask it for all the words of a flag instead.
const send = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message, ...rest) {
  if (typeof message?.data === "string") {
    const required = (flag) => flag.split("-").filter(Boolean).map((word) => `+${word}`).join(" ");
    message = { ...message, data: message.data.replace(/--[\w-]*/g, required) };
  }
  return send.call(this, message, ...rest);
};
