export default function echo(message) {
  return message.amount;
}
